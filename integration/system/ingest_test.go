package system

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"testing"

	"github.com/spancast/spancast/integration/rig"
)

func TestIngestFromAURL(t *testing.T) {
	t.Parallel()
	c, film := start(t), read(t, demoFilm)
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch r.URL.Path {
		case "/moved/Film One.mp4":
			http.Redirect(w, r, "/chunked", http.StatusFound)
		case "/chunked":
			_, _ = io.WriteString(w, film)
		case "/cut":
			w.Header().Set("Content-Length", fmt.Sprint(len(film)))
			_, _ = io.WriteString(w, film[:5000])
		default:
			http.NotFound(w, r)
		}
	}))
	defer origin.Close()
	c.refused("404", "ingest", origin.URL+"/absent")
	c.refused("cut off", "ingest", origin.URL+"/cut")
	wantIn(t, c.cli("ls"), "no assets")
	wantIn(t, c.cli("ingest", origin.URL+"/moved/Film%20One.mp4"), "Added Film-One", "h264 and aac")
	wantBytes(t, get(t, 200, c.onCDF("/vod/Film-One")).Body, film)

	progress, err := rig.Command(t.Context(), "ingest", demoFilm, "--progress", "--data", c.Data).CombinedOutput()
	check(t, err)
	wantIn(t, string(progress), "100%")
}

func TestACutOffUploadLeavesNothing(t *testing.T) {
	t.Parallel()
	c := start(t)
	conn, err := net.Dial("tcp", strings.TrimPrefix(c.At.Manager.REST, "http://"))
	check(t, err)
	_, err = fmt.Fprintf(conn, "PUT /v1/assets/cut HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer %s\r\nContent-Length: 999999\r\n\r\nsome", c.At.Token)
	check(t, err)
	until(t, "the COF has the first bytes", func() bool { return len(c.files("cof-1/incoming/*")) == 1 })
	check(t, conn.Close())
	until(t, "the COF has thrown them away", func() bool { return len(c.files("cof-1/incoming/*")) == 0 })
	wantIn(t, c.cli("ls"), "no assets")

	fetch(t, 200, http.MethodPut, c.At.Manager.REST+"/v1/assets/whole.txt", "some", "Authorization", "Bearer "+c.At.Token)
	whole := get(t, 200, c.onCDF("/vod/whole.txt"))
	wantIn(t, whole.Body+" "+whole.Header.Get("Content-Type"), "some text/plain")
	wantIn(t, fetch(t, 400, http.MethodPut, c.At.Manager.REST+"/v1/assets/empty", "", "Authorization", "Bearer "+c.At.Token).Body, "empty")
}

func TestFilesThatCannotBeTakenAsFilms(t *testing.T) {
	t.Parallel()
	c := startIn(t, t.TempDir(), []string{"SPANCAST_MAX_FILE_SIZE=1MiB"})
	half := read(t, demoFilm)[:60_000]
	wantIn(t, c.cli("ingest", write(t, "half.mp4", half)), "download only", "truncated")
	wantBytes(t, get(t, 200, c.open("half", "DOWNLOAD").URL).Body, half)
	_, err := rig.Watch("rtsp://"+c.At.Router.RTSP+"/vod/half", 0)
	wantError(t, err, "415")

	c.refused("--max-file-size of 1.0 MiB", "ingest", write(t, "big", noise("", 2<<20)))
	c.refused("is empty", "ingest", write(t, "empty", ""))
	c.refused("is a folder", "ingest", t.TempDir(), "--id", "a")
	c.refused("cannot be an id", "ingest", demoFilm, "--id", "a/b")
	c.refused("no delivery service", "ingest", demoFilm, "--service", "absent")
}

func TestReplacingAndRemoving(t *testing.T) {
	t.Parallel()
	c := start(t, "--demo")
	old, session := read(t, demoFilm), c.open("demo", "DOWNLOAD")
	wantBytes(t, get(t, 200, c.onCDF("/vod/demo")).Body, old)
	wantIn(t, c.cli("ingest", demoFilm), "Stored again demo")
	c.refused("give --id demo to replace it", "ingest", write(t, "demo.bin", "other"))

	next := c.ingestNoise("demo", 5000)
	wantBytes(t, get(t, 200, c.onCDF("/vod/demo")).Body, next)
	wantBytes(t, get(t, 200, session.URL).Body, old)

	c.cli("ingest", demoFilm, "--id", "demo")
	viewer := watch(t, "rtsp://"+c.Node("c1-1").RTSP+"/vod/demo")
	c.cli("rm", "demo")
	for _, url := range []string{c.onCDF("/vod/demo"), c.onRouter("/vod/demo"), session.URL} {
		get(t, 404, url)
	}
	if packets := drain(t, viewer); packets > 600 {
		t.Errorf("%d more packets came after the removal", packets)
	}
	until(t, "all its files are gone", func() bool { return len(c.files("cof-1/masters/*/*"))+len(c.files("c1-1/store/items/*/*")) == 0 })
	c.refused("no asset", "rm", "demo")
}

func TestListingIsPaged(t *testing.T) {
	t.Parallel()
	c := start(t)
	for _, id := range []string{"c", "a", "b"} {
		c.ingestNoise(id, 10)
	}
	page := func(token string) string {
		return get(t, 200, c.At.Manager.REST+"/v1/assets?page_size=2&page_token="+token, "Authorization", "Bearer "+c.At.Token).Body
	}
	if first, second := page(""), page("default/b"); !strings.Contains(first, "default/b") || strings.Count(first, "sha256") != 2 || strings.Count(second, "sha256") != 1 {
		t.Errorf("the pages are:\n%s\n%s", first, second)
	}
}

func TestIngestMemoryDoesNotGrowWithTheFile(t *testing.T) {
	t.Parallel()
	if _, err := os.Stat("/proc/self/status"); err != nil {
		t.Skip("this system has no /proc")
	}
	c := start(t, "--processes")
	peak := func(size int64) (kib int) {
		path := write(t, "zeros", "")
		check(t, os.Truncate(path, size))
		c.cli("ingest", path, "--id", "zeros")
		for _, node := range []string{"manager-1", "cof-1"} {
			var n int
			_, rest, _ := strings.Cut(read(t, fmt.Sprintf("/proc/%d/status", c.Node(node).PID)), "VmHWM:")
			_, err := fmt.Sscan(rest, &n)
			check(t, err)
			kib += n
		}
		return kib
	}
	// Buffers of a fixed size may still be filling, so the margin is wide, and half the file.
	if small, large := peak(128<<20), peak(512<<20); large-small > 256<<10 {
		t.Errorf("the peak went from %d KiB to %d KiB", small, large)
	}
}
