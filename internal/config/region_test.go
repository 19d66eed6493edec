package config

import (
	"testing"

	"github.com/spancast/spancast/internal/testtool"
)

func TestARequestGoesAlongTheLinksBetweenRegions(t *testing.T) {
	doc, err := Parse("f.yaml", "regions: [{name: top}, {name: a, parent: top}, {name: a1, parent: a}, {name: b, parent: top}, {name: x}, {name: x1, parent: x}]")
	testtool.Must(t, err)
	live := Compile(Stored{Document: *doc})
	for _, path := range [][]string{{"a1", "a", "top", "b"}, {"top", "a", "a1"}, {"a1", "a"}, {"x", "top"}, {"b", "top", "x", "x1"}} {
		for i, from := range path[:len(path)-1] {
			if got := live.NextRegion(from, path[len(path)-1]); got != path[i+1] {
				t.Errorf("on %v, %s leads to %s", path, from, got)
			}
		}
	}
}

func TestMistakesInRegions(t *testing.T) {
	for text, want := range map[string]string{
		"[{name: a, parent: b}]":                               `there is no region "b"`,
		"[{name: a, parent: b}, {name: b, parent: a}]":         "form a circle",
		"[{name: a, clusters: [c]}, {name: b, clusters: [c]}]": "c is on line 1 already",
		"[{clusters: [c]}]":                                    "needs a name",
		"[{name: a, forward: tunnel}]":                         "write proxy or redirect",
	} {
		_, err := Parse("f.yaml", "regions: "+text)
		testtool.WantError(t, err, want)
	}
}
