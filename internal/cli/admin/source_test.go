package admin

import (
	"testing"

	"github.com/spancast/spancast/internal/asset"
)

var suggestions = map[string]string{
	"films/Amélie (2001).mp4":                    "Amelie-2001",
	"Ame\u0301lie (2001).MP4":                    "Amelie-2001",
	"https://example.test/a%20b.ts?token=secret": "a-b",
	"-rf.tar.gz": "rf.tar",
}

func TestSuggestID(t *testing.T) {
	for place, want := range suggestions {
		if got := SuggestID(place); got != want {
			t.Errorf("%q gives %q, want %q", place, got, want)
		}
	}
	if id := SuggestID("七人の侍 1.mp4"); id == SuggestID("羅生門 1.mp4") {
		t.Errorf("two names give the id %q", id)
	}
}

func FuzzSuggestID(f *testing.F) {
	for place := range suggestions {
		f.Add(place)
	}
	f.Add("...")
	f.Fuzz(func(t *testing.T, place string) {
		if id := SuggestID(place); !asset.ValidID(id) {
			t.Errorf("%q gives %q", place, id)
		}
	})
}
