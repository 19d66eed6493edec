package system

import (
	"fmt"
	"net/http"
	"net/url"
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/spancast/spancast/integration/rig"
	"github.com/spancast/spancast/internal/testtool"
)

const packagings = "spancast_packagings_total"

// encode makes a film with B-frames and sound.
func encode(t *testing.T, name, size string, seconds int) string {
	t.Helper()
	return testtool.FFmpeg(t, name, strings.Fields(fmt.Sprintf("-f lavfi -i testsrc2=s=%s:r=10:d=%d -f lavfi -i sine=r=16000:d=%[2]d "+
		"-pix_fmt yuv420p -c:v libx264 -preset veryfast -bf 2 -g 10 -sc_threshold 0 -c:a aac", size, seconds))...)
}

// pictures returns the hash of each picture that ffmpeg decodes from one video stream.
func pictures(t *testing.T, source string, stream int) []string {
	t.Helper()
	out := testtool.Run(t, "ffmpeg", "ffmpeg",
		fmt.Sprintf("-nostdin -v error -threads 1 -i %s -map 0:v:%d -vsync passthrough -f framemd5 -", source, stream))
	return md5s.FindAllString(out, -1)
}

// picturesByGStreamer is pictures for another player, which takes the sound too.
func picturesByGStreamer(t *testing.T, url string) []string {
	t.Helper()
	testtool.NeedGStreamer(t, "hlsdemux2")
	return md5s.FindAllString(testtool.Run(t, "gst-launch-1.0", "gstreamer1.0-tools", "-q uridecodebin3 name=source uri="+url+
		" source. ! video/x-raw ! queue ! checksumsink hash=md5 sync=false source. ! audio/x-raw ! queue ! fakesink"), -1)
}

var md5s = regexp.MustCompile(`(?m)\b[0-9a-f]{32}$`)

// listed returns the variants of a master playlist, or the segments of a media playlist.
func listed(t *testing.T, playlist string) (urls []string) {
	t.Helper()
	base, err := url.Parse(playlist)
	check(t, err)
	for line := range strings.Lines(get(t, 200, playlist).Body) {
		if line = strings.TrimSpace(line); line != "" && line[0] != '#' {
			child, err := base.Parse(line)
			check(t, err)
			urls = append(urls, child.String())
		}
	}
	if len(urls) == 0 {
		t.Fatalf("%s lists nothing", playlist)
	}
	return urls
}

// segments returns those of a master playlist's first variant.
func segments(t *testing.T, master string) []string {
	t.Helper()
	return listed(t, listed(t, master)[0])
}

func (c cdn) pathOnCDF(url string) string { return strings.TrimPrefix(url, c.onCDF("")) }

func wantHeader(t *testing.T, reply rig.Reply, name, want string) {
	t.Helper()
	if got := reply.Header.Get(name); got != want {
		t.Errorf("a %d has %s: %q, want %q", reply.Status, name, got, want)
	}
}

func TestHLSAndDASHShowTheSourcesPictures(t *testing.T) {
	t.Parallel()
	c := start(t)
	for _, name := range []string{"a.mp4", "a.ts"} {
		path := encode(t, name, "160x96", 9)
		want := pictures(t, path, 0)
		c.cli("ingest", path, "--id", name)
		hls := c.onRouter("/hls/" + name + "/index.m3u8")
		testtool.WantSame(t, name+"'s pictures over HLS", pictures(t, hls, 0), want, 0)
		testtool.WantSame(t, name+"'s pictures over DASH", pictures(t, c.onRouter("/dash/"+name+"/index.mpd"), 0), want, 0)
		t.Run("GStreamer/"+name, func(t *testing.T) {
			testtool.WantSame(t, "pictures", picturesByGStreamer(t, hls), want, 0)
		})
	}
}

func TestPackagedFilesOverHTTP(t *testing.T) {
	t.Parallel()
	c := start(t, "--demo")
	const entry = "/hls/demo/index.m3u8"
	until(t, "up has printed the HLS URL", func() bool { return strings.Contains(c.Log(), c.onRouter(entry)) })
	for path, contentType := range map[string]string{entry: "application/vnd.apple.mpegurl", "/dash/demo/index.mpd": "application/dash+xml"} {
		manifest := get(t, 200, c.onCDF(path))
		wantHeader(t, manifest, "Content-Type", contentType)
		wantHeader(t, manifest, "Cache-Control", "no-cache")
		get(t, 304, c.onCDF(path), "If-None-Match", manifest.Header.Get("ETag"))
	}

	segment := segments(t, c.onCDF(entry))[0]
	head, whole := fetch(t, 200, http.MethodHead, segment, ""), get(t, 200, segment)
	wantHeader(t, head, "Content-Length", fmt.Sprint(len(whole.Body)))
	wantHeader(t, whole, "Cache-Control", "public, max-age=31536000, immutable")
	wantBytes(t, get(t, 206, segment, "Range", "bytes=10-99", "If-Range", whole.Header.Get("ETag")).Body, whole.Body[10:100])
	wantHeader(t, get(t, 416, segment, "Range", "bytes=99999999-"), "Cache-Control", "no-store")

	child := c.pathOnCDF(segment)
	for _, path := range []string{entry, "/dash/demo/index.mpd", child} {
		moved := get(t, 302, c.onRouter(path+"?a=b"))
		wantHeader(t, moved, "Location", c.onCDF(path+"?a=b"))
		wantHeader(t, moved, "Access-Control-Allow-Origin", "*")
		wantHeader(t, get(t, 200, c.onCDF(path)), "Access-Control-Allow-Origin", "*")
		for _, url := range []string{c.onRouter(path), c.onCDF(path)} {
			preflight := fetch(t, 204, http.MethodOptions, url, "", "Origin", "http://page.test", "Access-Control-Request-Headers", "range")
			wantHeader(t, preflight, "Access-Control-Allow-Origin", "*")
			wantIn(t, preflight.Header.Get("Access-Control-Allow-Headers"), "Range")
			fetch(t, 405, http.MethodPost, url, "")
		}
		for _, address := range []string{c.At.Router.RTSP, c.Node("c1-1").RTSP} {
			_, err := rig.Watch("rtsp://"+address+path, 0)
			wantError(t, err, "404")
		}
	}

	parts := strings.Split(child, "/")
	folder, name := "/hls/demo/"+parts[3], parts[5]
	for _, path := range []string{
		"/hls/absent/index.m3u8", "/hls/demo", "/hls/demo/index.mpd", "/dash/demo/index.m3u8", entry + "/", folder + "/main/index.m3u8",
		folder + "/main/media", folder + "/main/../main/" + name, folder + "/Main/" + name, "/hls/demo/main/" + name,
	} {
		wantHeader(t, get(t, 404, c.onRouter(path)), "Access-Control-Allow-Origin", "*")
		wantHeader(t, get(t, 404, c.onCDF(path)), "Access-Control-Allow-Origin", "*")
	}
	pastTheEnd := regexp.MustCompile(`\d+\.`).ReplaceAllString(name, "9999.")
	for _, path := range []string{folder + "/low/" + name, folder + "9/main/" + name, folder + "/main/" + pastTheEnd} {
		wantHeader(t, get(t, 404, c.onCDF(path)), "Cache-Control", "no-store")
	}
	c.ingestNoise("noise", 100)
	wantIn(t, get(t, 400, c.onCDF("/hls/noise/index.m3u8")).Body, "download only")
}

func TestWhoMayHavePackagedFiles(t *testing.T) {
	t.Parallel()
	c := start(t, "--config", write(t, "cdn.yaml",
		"services: [{name: web, hosts: [web.test]}, {name: paid, hosts: [paid.test], access: {mode: sessions}}]"))
	for _, service := range []string{"web", "paid"} {
		c.cli("ingest", demoFilm, "--service", service)
	}
	const entry = "/hls/demo/index.m3u8"
	master := get(t, 302, c.onRouter(entry), "Host", "web.test").Header.Get("Location")
	segment := segments(t, master)[0]
	child, forwarded := strings.CutPrefix(segment, c.onCDF("/ipfwd/web.test"))
	if !forwarded {
		t.Fatalf("a segment is at %s", segment)
	}
	want := get(t, 200, segment).Body
	for _, path := range []string{entry, "/dash/demo/index.mpd", child} {
		for _, on := range []func(string) string{c.onRouter, c.onCDF} {
			wantIn(t, get(t, 403, on(path), "Host", "paid.test").Body, "sessions only")
			get(t, 403, on("/ipfwd/paid.test"+path))
		}
	}

	open := func(mode string) rig.Session {
		return c.openWith("cu", rig.SessionRequest("demo", "127.0.0.1", mode, `, "service": "paid"`))
	}
	download, stream := open("DOWNLOAD"), open("STREAMING")
	tail := strings.TrimPrefix(child, "/hls/demo")
	wantBytes(t, get(t, 200, segments(t, download.URL+"/index.m3u8")[0]).Body, want)
	files := []string{"/index.m3u8", "/index.mpd", tail}
	for _, file := range files {
		wantIn(t, get(t, 200, download.URL+file).Header.Get("Cache-Control"), "private")
		get(t, 403, c.onCDF("/session/"+stream.ID+file))
		wantHeader(t, get(t, 302, c.onRouter("/session/"+download.ID+file)), "Location", download.URL+file)
		_, err := rig.Watch(stream.URL+file, 0)
		wantError(t, err, "404")
	}
	c.iptv(200, http.MethodDelete, "/v1/cu/sessions/"+download.ID, "")
	for _, file := range files {
		get(t, 404, download.URL+file)
	}

	check(t, c.Stop())
	log := read(t, c.files("c1-1/logs/access.log")[0])
	wantIn(t, log, `path="/session/-/index.mpd" status=200`, `path="/session/-`+tail+`" status=200`)
	if all := log + c.Log(); strings.Contains(all, download.ID) || strings.Contains(all, stream.ID) {
		t.Errorf("a session's id is in:\n%s", all)
	}
}

func TestEachPackagedFileKeepsItsSessionAlive(t *testing.T) {
	t.Parallel()
	const timeout = 2 * time.Second
	c := startIn(t, t.TempDir(), []string{"SPANCAST_SESSION_TIMEOUT=" + timeout.String()}, "--demo")
	session := c.open("demo", "DOWNLOAD")
	segment := segments(t, session.URL+"/index.m3u8")[0]
	for start := time.Now(); time.Since(start) < timeout*5/4; time.Sleep(timeout / 20) {
		get(t, 200, segment)
	}
	get(t, 404, strings.Replace(segment, "/main/", "/absent/", 1))
	until(t, "the unused session has ended", func() bool { return c.metric("c1-1", "spancast_sessions") == 0 })
}

func TestAFileIsPackagedOnce(t *testing.T) {
	t.Parallel()
	data := t.TempDir()
	c := startIn(t, data, nil, "--demo")
	child := c.pathOnCDF(segments(t, c.onCDF("/hls/demo/index.m3u8"))[0])
	before := c.metric("c1-1", packagings)
	var crowd sync.WaitGroup
	var bodies [16]string
	for i := range bodies {
		crowd.Go(func() {
			reply, err := rig.Fetch(t.Context(), http.MethodGet, c.onCDF(child), "")
			if bodies[i] = reply.Body; err != nil || reply.Status != http.StatusOK {
				t.Errorf("a viewer got %d and %v", reply.Status, err)
			}
		})
	}
	crowd.Wait()
	want := get(t, 200, c.onCDF(strings.Replace(child, "/hls/", "/dash/", 1))).Body
	for _, body := range bodies {
		wantBytes(t, body, want)
	}
	if count := c.metric("c1-1", packagings) - before; count != 1 {
		t.Errorf("a crowd and a hit caused %v packagings", count)
	}

	check(t, c.Stop())
	c = startIn(t, data, nil)
	wantBytes(t, get(t, 200, c.onCDF(child)).Body, want)
	if count := c.metric("c1-1", packagings); count != 0 {
		t.Errorf("a restart caused %v packagings", count)
	}

	full := start(t, "--demo", "--store-size", "1KiB")
	wantBytes(t, get(t, 200, full.onCDF(child)).Body, want)
	if stored := full.metric("c1-1", "spancast_store_bytes"); stored != 0 {
		t.Errorf("a store with no room has %v bytes", stored)
	}
}

func TestAViewerOutlastsAReplacementButNotARemoval(t *testing.T) {
	t.Parallel()
	c, next := start(t, "--demo"), encode(t, "next.mp4", "160x96", 1)
	entry := c.onCDF("/hls/demo/index.m3u8")
	etag, old, session := get(t, 200, entry).Header.Get("ETag"), segments(t, entry), c.open("demo", "DOWNLOAD")

	c.cli("ingest", next, "--id", "demo")
	get(t, 200, entry, "If-None-Match", etag)
	current := segments(t, entry)[0]
	if get(t, 200, old[0]).Body == get(t, 200, current).Body {
		t.Errorf("%s has the bytes of %s", old[0], current)
	}
	for i, segment := range segments(t, session.URL+"/index.m3u8") {
		wantBytes(t, get(t, 200, old[i]).Body, get(t, 200, segment).Body)
	}
	get(t, 404, session.URL+strings.TrimPrefix(current, c.onCDF("/hls/demo")))

	c.cli("rm", "demo")
	for _, url := range []string{entry, old[0], current, c.onRouter(c.pathOnCDF(current)), session.URL + "/index.m3u8"} {
		get(t, 404, url)
	}
	until(t, "the store is empty", func() bool { return len(c.files("c1-1/store/items/*/*")) == 0 })
	c.cli("ingest", next, "--id", "demo")
	get(t, 200, current)
	get(t, 404, old[0])
}

func TestAReplacedVersionEndsWithItsMaster(t *testing.T) {
	t.Parallel()
	c := startIn(t, t.TempDir(), []string{"SPANCAST_KEEP_REPLACED=0s"}, "--demo", "--store-size", "1KiB")
	old := segments(t, c.onCDF("/hls/demo/index.m3u8"))[0]
	c.ingestNoise("demo", 100)
	until(t, "the old master is gone", func() bool { return len(c.files("cof-1/masters/*/*/*")) == 1 })
	wantIn(t, get(t, 404, old).Body, "start again from its manifest")
}
