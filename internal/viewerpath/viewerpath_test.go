package viewerpath

import (
	"fmt"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/config"
	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/testtool"
)

var live = config.Compile(config.Stored{OpenByDefault: true, Document: config.Document{Services: []config.Service{
	{Name: "web", Hosts: []config.Host{"video.test", "alias.test"}},
	{Name: "paid", Hosts: []config.Host{"paid.test"}, Access: config.Access{Mode: config.Sessions}},
}}})

var requests = []struct{ host, path, want string }{
	{"127.0.0.1:8080", "/vod/film", "default/film"},
	{"[::1]:8080", "/vod/film/", "default/film"},
	{"", "/vod/%66ilm%7E", "default/film~"},
	{"Alias.Test.:80", "/vod/Film", "web/Film"},
	{"paid.test", "/ipfwd/VIDEO.test/vod/film", "web/film"},
	{"paid.test", "/session/abc", "abc"},
	{"paid.test", "/vod/film", "FORBIDDEN"},
	{"video.test", "/ipfwd/paid.test/vod/film", "FORBIDDEN"},
	{"", "/ipfwd/video.test", "UNKNOWN_ASSET"},
	{"", "/ipfwd/a/ipfwd/paid.test/vod/film", "UNKNOWN_ASSET"},
	{"", "/vod/..%2Fpaid%2Ffilm", "UNKNOWN_ASSET"},
	{"", "/vod/a%0D%0Ab", "UNKNOWN_ASSET"},
	{"", "/vod/%zz", "UNKNOWN_ASSET"},
	{"", "/vod/" + strings.Repeat("a", asset.MaxID+1), "UNKNOWN_ASSET"},
	{"", "/session/", "UNKNOWN_ASSET"},
	{"", "/", "UNKNOWN_ASSET"},
}

func resolve(host, path string) string {
	switch target, err := Resolve(live, host, path); {
	case err != nil:
		return string(fault.Of(err))
	case target.Session != "":
		return target.Session
	default:
		return target.Asset.String()
	}
}

func TestResolve(t *testing.T) {
	for _, r := range requests {
		if got := resolve(r.host, r.path); got != r.want {
			t.Errorf("%s%s names %s, want %s", r.host, r.path, got, r.want)
		}
	}
}

func TestEscapingChangesNothing(t *testing.T) {
	testtool.Property(t, func(t *rapid.T) {
		id, path := rapid.StringMatching(`[A-Za-z0-9][A-Za-z0-9._~-]{0,199}`).Draw(t, "id"), vod
		for _, c := range id {
			path += fmt.Sprintf(rapid.SampledFrom([]string{"%c", "%%%x", "%%%X"}).Draw(t, "spelling"), c)
		}
		if got := resolve("video.test", path); got != "web/"+id {
			t.Fatalf("%s names %s", path, got)
		}
	})
}

func FuzzResolve(f *testing.F) {
	for _, r := range requests {
		f.Add(r.host, r.path)
	}
	f.Fuzz(func(t *testing.T, host, path string) {
		target, err := Resolve(live, host, path)
		switch {
		case err != nil:
		case target.Session != "":
			if logged := ForLog(path); logged != "/session/-" {
				t.Errorf("the session %q is logged as %q", target.Session, logged)
			}
		case target.Asset.Service == "paid" || !asset.ValidID(target.Asset.ID):
			t.Errorf("%q at %q is admitted to %q", path, host, target.Asset)
		case resolve("127.0.0.11:8081", target.Path()) != target.Asset.String():
			t.Errorf("a redirect to %s loses %s", target.Path(), target.Asset)
		}
	})
}
