package viewerpath

import (
	"cmp"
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
	{"", "/session//", "UNKNOWN_ASSET"},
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

const child = "0123456789abcdef-1/low/video-0.m4s"

// packaged has, for each path, whom it names, its folder, rendition and name, and how it is logged.
var packaged = []struct{ path, want, logged string }{
	{"/hls/film/index.m3u8", "default/film   index.m3u8", ""},
	{"/dash/%66ilm/index.mpd", "default/film   index.mpd", ""},
	{"/dash/film/" + child, "default/film 0123456789abcdef-1 low video-0.m4s", ""},
	{"/ipfwd/alias.test/hls/film/" + child, "web/film 0123456789abcdef-1 low video-0.m4s", ""},
	{"/hls/session/index.m3u8", "default/session   index.m3u8", ""},
	{"/ipfwd/paid.test/hls/film/index.m3u8", "FORBIDDEN   index.m3u8", ""},
	{"/hls//index.m3u8", "UNKNOWN_ASSET   index.m3u8", ""},
	{"/session/abc/index.mpd", "abc   index.mpd", "/session/-/index.mpd"},
	{"/session/abc/" + child, "abc 0123456789abcdef-1 low video-0.m4s", "/session/-/" + child},
	{"/session/abc/abc", "malformed", "/session/-"},
	{"/session//abc/index.mpd", "malformed", "/session/-"},
	{"/hls/session/abc", "malformed", "/hls/session/-"},
	{"/hls/film", "malformed", ""},
	{"/hls/film/index.mpd", "malformed", ""},
	{"/dash/film/index.m3u8", "malformed", ""},
	{"/hls/film/index.m3u8/", "malformed", ""},
	{"/hls/film/0123456789abcdef/low/video-0.m4s", "malformed", ""},
	{"/hls/film/0123456789abcdef-1/../video-0.m4s", "malformed", ""},
	{"/hls/film/0123456789abcdef-1/low/index.m3u8", "malformed", ""},
	{"/hls/film/0123456789abcdef-1/main/media", "malformed", ""},
	{"/vod/film/index.m3u8", "elsewhere", ""},
	{"/session/abc/", "elsewhere", "/session/-"},
	{"/ipfwd/video.test/session/abc/index.mpd", "elsewhere", "/ipfwd/video.test/session/-"},
}

func resolvePackaged(host, path string) string {
	switch file, ok := ParsePackaged(path); {
	case !ok:
		return "elsewhere"
	case file.Check() != nil:
		return "malformed"
	default:
		return strings.Join([]string{resolve(host, file.Owner), file.Folder, file.Rendition, file.Name}, " ")
	}
}

func TestPackagedPaths(t *testing.T) {
	for _, p := range packaged {
		if got, logged := resolvePackaged("", p.path), ForLog(p.path); got != p.want || logged != cmp.Or(p.logged, p.path) {
			t.Errorf("%s names %q and is logged as %s", p.path, got, logged)
		}
	}
}

func FuzzPackaged(f *testing.F) {
	for _, p := range packaged {
		f.Add("video.test", p.path)
	}
	f.Fuzz(func(t *testing.T, host, path string) {
		file, ok := ParsePackaged(path)
		if !ok || file.Check() != nil {
			return
		}
		if target, err := Resolve(live, host, path); err == nil && target.Session == "" {
			t.Errorf("%q also names an asset, which RTSP would serve", path)
		}
		switch target, err := Resolve(live, host, file.Owner); {
		case err != nil:
		case target.Session != "":
			if logged := ForLog(path); strings.Replace(logged, "-", target.Session, 1) != path || !strings.HasPrefix(logged, "/session/-/") {
				t.Errorf("the session %q is logged as %q", target.Session, logged)
			}
		case target.Asset.Service == "paid":
			t.Errorf("%q at %q is admitted to %q", path, host, target.Asset)
		case resolvePackaged("127.0.0.11:8081", target.PathOf(file)) != resolvePackaged(host, path):
			t.Errorf("a redirect to %s loses %s", target.PathOf(file), path)
		}
	})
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
			if logged := ForLog(path); logged != "/session/-" && !strings.HasPrefix(logged, "/session/-/") {
				t.Errorf("the session %q is logged as %q", target.Session, logged)
			}
		case target.Asset.Service == "paid" || !asset.ValidID(target.Asset.ID):
			t.Errorf("%q at %q is admitted to %q", path, host, target.Asset)
		case resolve("127.0.0.11:8081", target.Path()) != target.Asset.String():
			t.Errorf("a redirect to %s loses %s", target.Path(), target.Asset)
		}
	})
}
