package system

import (
	"bufio"
	"fmt"
	"io"
	"mime"
	"mime/multipart"
	"net"
	"net/http"
	"strings"
	"sync"
	"testing"

	"github.com/spancast/spancast/integration/rig"
)

func TestDownloads(t *testing.T) {
	t.Parallel()
	c := start(t)
	const size = 3<<20 + 17
	want, url := c.ingestNoise("file", size), c.onCDF("/vod/file")

	// HEAD, a range and then all of it, while the file is cold.
	head := fetch(t, 200, http.MethodHead, url, "")
	if length := head.Header.Get("Content-Length"); length != fmt.Sprint(size) || c.metric("cof-1", "spancast_origin_sent_bytes_total") != 0 {
		t.Errorf("HEAD gave the length %s, or fetched bytes", length)
	}
	part := get(t, 206, url, "Range", "bytes=262000-1000000")
	wantBytes(t, part.Body, want[262000:1000001])
	wantIn(t, part.Header.Get("Content-Range"), fmt.Sprintf("bytes 262000-1000000/%d", size))
	wantBytes(t, get(t, 200, url).Body, want)

	etag, date := head.Header.Get("ETag"), head.Header.Get("Last-Modified")
	get(t, 304, url, "If-None-Match", etag)
	get(t, 304, url, "If-Modified-Since", date)
	get(t, 412, url, "If-Match", `"other"`)
	wantBytes(t, get(t, 206, url, "Range", "bytes=-5", "If-Range", etag).Body, want[size-5:])
	wantBytes(t, get(t, 200, url, "Range", "bytes=-5", "If-Range", `"other"`).Body, want)
	wantIn(t, get(t, 416, url, "Range", "bytes=9999999-").Header.Get("Content-Range"), fmt.Sprintf("bytes */%d", size))
	wantIn(t, fetch(t, 405, http.MethodPost, url, "x").Header.Get("Allow"), "GET")

	several := get(t, 206, url, "Range", "bytes=0-9,2000000-2000009")
	_, parameters, err := mime.ParseMediaType(several.Header.Get("Content-Type"))
	check(t, err)
	parts := multipart.NewReader(strings.NewReader(several.Body), parameters["boundary"])
	for _, start := range []int{0, 2000000} {
		part, err := parts.NextPart()
		check(t, err)
		got, err := io.ReadAll(part)
		check(t, err)
		wantBytes(t, string(got), want[start:start+10])
	}

	if location := get(t, 302, c.onRouter("/vod/file?a=b")).Header.Get("Location"); location != url+"?a=b" {
		t.Errorf("the router led to %s", location)
	}
	for _, path := range []string{"/vod/absent", "/vod/", "/", "/vod/../vod/file", "/vod/a%2Fb", "/session/x"} {
		get(t, 404, c.onRouter(path))
		get(t, 404, c.onCDF(path))
	}
}

func TestACrowdCausesOneFill(t *testing.T) {
	t.Parallel()
	c := start(t)
	want := c.ingestNoise("file", 9<<20)
	var crowd sync.WaitGroup
	for range 16 {
		crowd.Go(func() {
			if reply, err := rig.Fetch(t.Context(), http.MethodGet, c.onCDF("/vod/file"), ""); err != nil || reply.Body != want {
				t.Errorf("a viewer got %d bytes and %v", len(reply.Body), err)
			}
		})
	}
	crowd.Wait()
	c.awaitCopy("file")
	if sent := c.metric("cof-1", "spancast_origin_sent_bytes_total"); sent != float64(len(want)) {
		t.Errorf("the COF sent %.0f bytes for a file of %d", sent, len(want))
	}
}

func TestMalformedRequestsAreRefused(t *testing.T) {
	t.Parallel()
	c := start(t, "--demo")
	const line = "GET /vod/demo HTTP/1.1\r\nHost: a\r\n"
	for request, want := range map[string]int{
		line + "\r\n":                    200,
		"GET /vod/demo HTTP/1.0\r\n\r\n": 200,
		"GET http://a/vod/demo HTTP/1.1\r\nHost: a\r\n\r\n":    200,
		line + "A: b\r\n c\r\n\r\n":                            400,
		line + "A: b\nC: d\r\n\r\n":                            400,
		line + "Transfer-Encoding: identity\r\n\r\n":           400,
		"GET /vod/demo HTTP/1.1\r\n\r\n":                       400,
		"\x16\x03\x01 hello\r\n\r\n":                           400,
		line + "Content-Length: 999999\r\n\r\n":                413,
		line + "A: " + strings.Repeat("b", 16<<10-len(line)-3): 431,
	} {
		conn, err := net.Dial("tcp", c.Node("c1-1").HTTP)
		check(t, err)
		_, err = io.WriteString(conn, request)
		check(t, err)
		response, err := http.ReadResponse(bufio.NewReader(conn), nil)
		check(t, err)
		if response.StatusCode != want {
			t.Errorf("%.80q gave %d, want %d", request, response.StatusCode, want)
		}
		_, _ = conn.Close(), response.Body.Close()
	}
}

func TestTheAccessLogKeepsSessionsSecretAndTextOnOneLine(t *testing.T) {
	t.Parallel()
	c := start(t, "--demo")
	session := c.open("demo", "DOWNLOAD")
	get(t, 200, session.URL)
	get(t, 404, c.onCDF("/vod/a%0Ab"))
	check(t, c.Stop())
	log := read(t, c.files("c1-1/logs/access.log")[0])
	wantIn(t, log, `path="/session/-" status=200 bytes=`+fmt.Sprint(len(read(t, demoFilm))), "status=404")
	if strings.Contains(log+c.Log(), session.ID) || strings.Count(log, "\n") != 2 {
		t.Errorf("the log is:\n%s", log)
	}
}
