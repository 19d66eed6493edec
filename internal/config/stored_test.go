package config

import (
	"bytes"
	"compress/gzip"
	"errors"
	"io"
	"net/netip"
	"reflect"
	"testing"

	"pgregory.net/rapid"

	"github.com/spancast/spancast/internal/testtool"
)

func packed(t *testing.T, text string) []byte {
	t.Helper()
	var value bytes.Buffer
	packer := gzip.NewWriter(&value)
	_, err := io.WriteString(packer, text)
	testtool.Must(t, errors.Join(err, packer.Close()))
	return value.Bytes()
}

func TestFormat1Opens(t *testing.T) {
	got, err := Decode(packed(t, `{"format": 1, "open_by_default": true,
		"services": [{"name": "web", "hosts": ["video.cdn.test"], "clusters": ["c1", "c2"], "access": {"mode": "open"}}],
		"zones": [{"network": "192.0.2.0/24", "cluster": "c1"}, {"network": "2001:db8::/32", "cluster": "c2"}]}`))
	if err != nil || !reflect.DeepEqual(got, Stored{sampleDocument, true}) {
		t.Errorf("got %+v, %v", got, err)
	}
	_, err = Decode(packed(t, `{"format": 2}`))
	testtool.WantError(t, err, "has format 2")
	_, err = Decode([]byte("zones: []"))
	testtool.WantError(t, err, "read the stored configuration")
}

func TestAStoredConfigurationComesBack(t *testing.T) {
	testtool.Property(t, func(t *rapid.T) {
		want := Stored{anyDocument.Draw(t, "document"), rapid.Bool().Draw(t, "open")}
		value, err := want.Encode()
		testtool.Must(t, err)
		if got, err := Decode(value); err != nil || !reflect.DeepEqual(got, want) {
			t.Fatalf("got %+v, %v", got, err)
		}
	})
}

func TestTheLongestPrefixWins(t *testing.T) {
	live := Compile(Stored{Document: Document{Zones: []Zone{
		{network("192.0.2.128/25"), "near"}, {network("0.0.0.0/0"), "far"}, {network("192.0.2.0/24"), "town"}, {network("fe80::/10"), "link"},
	}}})
	for viewer, want := range map[string]Name{
		"192.0.2.200": "near", "192.0.2.127": "town", "::ffff:192.0.2.128": "near", "198.51.100.1": "far", "fe80::1%eth0": "link", "2001:db8::1": "",
	} {
		if zone, _ := live.Zone(netip.MustParseAddr(viewer)); zone.Cluster != want {
			t.Errorf("%s is in %q, want %q", viewer, zone.Cluster, want)
		}
	}
}
