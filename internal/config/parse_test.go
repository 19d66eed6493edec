package config

import (
	"encoding/json"
	"fmt"
	"net/netip"
	"reflect"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/testtool"
)

const sample = `services:
  - name: web
    hosts: [video.cdn.test]
    clusters: [c1, c2]
    access: {mode: open}
zones:
  - {network: 192.0.2.0/24, cluster: c1}
  - {network: 2001:db8::/32, cluster: c2}
`

func network(text string) Network { return Network{netip.MustParsePrefix(text)} }

var sampleDocument = Document{
	Services: []Service{{Name: "web", Hosts: []Host{"video.cdn.test"}, Clusters: []Name{"c1", "c2"}, Access: Access{Open}}},
	Zones:    []Zone{{network("192.0.2.0/24"), "c1"}, {network("2001:db8::/32"), "c2"}},
}

var spellings = map[string]string{
	"plain":           sample,
	"BOM and CRLF":    "\ufeff" + strings.ReplaceAll(sample, "\n", "\r\n"),
	"UTF-16":          "\xff\xfe" + strings.Join(strings.Split(sample, ""), "\x00") + "\x00",
	"document marks":  "---\n" + sample + "...\n---\n# the end\n",
	"letter case":     strings.NewReplacer("web", "Web", "video.cdn.test", "Video.CDN.test.", "open", "OPEN", "c1", "C1", "db8", "DB8").Replace(sample),
	"IPv4 inside v6":  strings.Replace(sample, "192.0.2.0/24", "::ffff:192.0.2.0/120", 1),
	"anchors, merges": strings.NewReplacer("- {network: 192", "- &first {network: 192", "- {network: 2001", "- {<<: *first, network: 2001").Replace(sample),
	"JSON with tabs": "{\n\t" + `"services": [{"name": "web", "hosts": ["video.cdn.test"], "clusters": ["c1", "c2"], "access": {"mode": "open"}}],` +
		"\n\t" + `"zones": [{"network": "192.0.2.0\/24", "cluster": "c1"}, {"network": "2001:db8::\/32", "cluster": "c2"}]}`,
}

var mistakes = map[string]string{
	"":                                     "f.yaml is empty",
	"# nothing\n":                          "f.yaml is empty",
	"servces: []":                          `f.yaml:1: top level: unknown key "servces"; did you mean "services"?`,
	"zones:":                               "to remove all that are stored, write []",
	"Zones: []":                            `did you mean "zones"?`,
	"services:\n  - name: a\n    x1y2z: 1": `f.yaml:3: services[0]: unknown key "x1y2z"; the keys here are name, hosts`,
	"zones: []\nzones: []":                 `f.yaml:2: top level: the key "zones" is on line 1 already`,
	"zones: []\n---\nservices: []":         "f.yaml:2: a second YAML document",
	"services: {name: a}":                  "services: this must be a list",
	"services: [a]":                        `services[0]: this must be "key: value" pairs`,
	"services: [{hosts: [a]}]":             "a service needs a name",
	"services: [{name: }]":                 "services[0].name: the value is missing",
	"services: [{name: [a]}]":              "this must be a single value",
	"services: [{name: a_b}]":              `"a_b" is no name`,
	"services:\n- name: a\n- name: A":      "f.yaml:3: services[1].name: a is on line 2 already",
	"services:\n\t- name: a":               "indent with spaces, not tabs",
	"services: [{name: caf\xe9}]":          "line 1 is not UTF-8",
	"zones: [{cluster: c1}]":               "a zone needs a network and a cluster",
	"zones: [{network: 192.0.2.7/24}]":     "did you mean 192.0.2.0/24?",
	"zones: [{network: 192.0.2/24}]":       "is no network",
	"zones: [&z {<<: *z}]":                 "nested more than 16 deep",

	`services: [{name: a, hosts: ["http://a.test"]}]`:                     "without a scheme",
	"services: [{name: a, access: {mode: closed}}]":                       "write open or sessions",
	"services: [{name: a, hosts: [x]}, {name: b, hosts: [X.]}]":           "services[1].hosts[0]: x is on line 1 already",
	"zones: [{network: ::1, cluster: a}, {network: ::1/128, cluster: b}]": "::1/128 is on line 1 already",
}

func TestEverySpellingReadsAlike(t *testing.T) {
	for name, text := range spellings {
		if doc, err := Parse("f.yaml", text); err != nil || !reflect.DeepEqual(*doc, sampleDocument) {
			t.Errorf("%s: got %+v, %v", name, doc, err)
		}
	}
}

func TestMistakesAreNamedWithTheirPlace(t *testing.T) {
	for text, want := range mistakes {
		_, err := Parse("f.yaml", text)
		if testtool.WantError(t, err, want); fault.Of(err) != fault.BadField {
			t.Errorf("%q: the reason is %s", text, fault.Of(err))
		}
	}
}

func TestLimits(t *testing.T) {
	entries := func(format string, count int) string {
		var text strings.Builder
		for i := range count {
			fmt.Fprintf(&text, format, i>>8, i&0xff)
		}
		return text.String()
	}
	for _, c := range []struct{ text, want string }{
		{strings.Repeat("#", MaxDocument+1), "limit of 8 MiB"},
		{"services:\n" + entries("- name: s%d-%d\n", maxServices+1), "the limit is 10000"},
		{"zones:\n" + entries("- {network: '%x:%x::/32', cluster: a}\n", maxZones+1), "the limit is 100000"},
		{"services:\n- &s {name: a, clusters: [" + strings.Repeat("a,", 2000) + "]}\n" + strings.Repeat("- *s\n", 2000), "expands to more than"},
		{strings.Repeat("[", 100_000), "not valid YAML"},
	} {
		_, err := Parse("f.yaml", c.text)
		testtool.WantError(t, err, c.want)
	}

	doc, err := Parse("f.yaml", "zones:\n"+entries("- {network: '%x:%x::/32', cluster: a}\n", maxZones))
	testtool.Must(t, err)
	_, err = Stored{Document: *doc}.Encode()
	testtool.Must(t, err)
}

func TestOnlyAnEmptySectionClearsTheStoredOne(t *testing.T) {
	for text, zones := range map[string]int{"services: []": 2, "zones: []": 0} {
		doc, err := Parse("f.yaml", text)
		testtool.Must(t, err)
		if got := (Stored{Document: sampleDocument}).With(doc); len(got.Zones) != zones {
			t.Errorf("%q leaves %d zones, want %d", text, len(got.Zones), zones)
		}
	}
}

var (
	// The samples are names that YAML would read as something else.
	anyName    = rapid.OneOf(rapid.StringMatching(`[a-z0-9][a-z0-9-]{0,8}`), rapid.SampledFrom([]string{"null", "no", "010", "1e3", "2026-01-01"}))
	anyNetwork = rapid.Custom(func(t *rapid.T) Network {
		size := rapid.SampledFrom([]int{4, 16}).Draw(t, "size")
		addr, _ := netip.AddrFromSlice(rapid.SliceOfN(rapid.Byte(), size, size).Draw(t, "address"))
		addr = addr.Unmap()
		return Network{netip.PrefixFrom(addr, rapid.IntRange(0, addr.BitLen()).Draw(t, "bits")).Masked()}
	})
	anyDocument = rapid.Custom(func(t *rapid.T) Document {
		doc := Document{Services: []Service{}, Zones: []Zone{}}
		for _, name := range rapid.SliceOfDistinct(anyName, rapid.ID).Draw(t, "services") {
			mode := rapid.SampledFrom([]AccessMode{"", Open, Sessions}).Draw(t, "mode")
			doc.Services = append(doc.Services, Service{Name: Name(name), Hosts: []Host{Host(name)}, Access: Access{mode}})
		}
		for _, n := range rapid.SliceOfDistinct(anyNetwork, rapid.ID).Draw(t, "networks") {
			doc.Zones = append(doc.Zones, Zone{n, Name(anyName.Draw(t, "cluster"))})
		}
		return doc
	})
)

func TestPrintedDocumentsReadBack(t *testing.T) {
	testtool.Property(t, func(t *rapid.T) {
		want := anyDocument.Draw(t, "document")
		asYAML, err := want.YAML()
		testtool.Must(t, err)
		asJSON, err := json.Marshal(want)
		testtool.Must(t, err)
		for _, text := range []string{asYAML, string(asJSON)} {
			if got, err := Parse("f", text); err != nil || !reflect.DeepEqual(*got, want) {
				t.Fatalf("%s\nreads as %+v, %v", text, got, err)
			}
		}
	})
}

func FuzzParse(f *testing.F) {
	for _, text := range spellings {
		f.Add(text)
	}
	for text := range mistakes {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		doc, err := Parse("f.yaml", text)
		if err != nil {
			testtool.WantError(t, err, "f.yaml")
			return
		}
		printed, err := doc.YAML()
		testtool.Must(t, err)
		again, err := Parse("printed.yaml", printed)
		testtool.Must(t, err)
		if twice, _ := again.YAML(); twice != printed {
			t.Errorf("%s\nprints again as\n%s", printed, twice)
		}
	})
}
