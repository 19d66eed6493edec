package system

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/spancast/spancast/integration/rig"
)

const (
	byProxy    = `, "download_path": "DOWNLOAD_PATH_CCF_PROXY"`
	byRedirect = `, "download_path": "DOWNLOAD_PATH_CCF_REDIRECT"`
	pathConfig = `services:
  - {name: default, download: {path: ccf_proxy}}
  - {name: hop, hosts: [hop.test], download: {path: ccf_redirect}}
  - {name: triangle, hosts: [triangle.test], download: {path: ccf_triangular}}
  - {name: slow, hosts: [slow.test], download: {path: ccf_proxy}, qos: {rate_limit: 4Mbit/s}}
`
)

func (c cdn) onCCF(path string) string { return "http://" + c.Node("c1-ccf-1").HTTP + path }

func (c cdn) openDownload(id, more string) rig.Session {
	c.t.Helper()
	return c.openWith("cu", rig.SessionRequest(id, "127.0.0.1", "DOWNLOAD", more))
}

type delivery struct {
	Kind, Reason string
	Bytes        int `json:",string"`
}

// deliveries returns the first n DELIVERED events that match a query.
func (c cdn) deliveries(query string, n int) (found []delivery) {
	c.t.Helper()
	lines := bufio.NewScanner(startAnswer(c.t, c.At.IPTV.REST+"/v1/cu/events?"+query, "Authorization", "Bearer "+c.At.Token))
	for len(found) < n && lines.Scan() {
		var line struct{ Result struct{ Event delivery } }
		if check(c.t, json.Unmarshal(lines.Bytes(), &line)); line.Result.Event.Kind == "EVENT_KIND_DELIVERED" {
			found = append(found, line.Result.Event)
		}
	}
	if len(found) < n {
		c.t.Fatalf("got the deliveries %v, want %d: %v", found, n, lines.Err())
	}
	return found
}

// startAnswer returns the body of an answer that is still on its way.
func startAnswer(t *testing.T, url string, header ...string) *bufio.Reader {
	t.Helper()
	request, err := http.NewRequestWithContext(t.Context(), http.MethodGet, url, nil)
	check(t, err)
	if len(header) > 0 {
		request.Header.Set(header[0], header[1])
	}
	response, err := (&http.Client{Timeout: rig.Patience}).Do(request) //nolint:bodyclose // the test's context closes it
	if check(t, err); response.StatusCode >= 300 {
		t.Fatalf("%s gave %d", url, response.StatusCode)
	}
	return bufio.NewReader(response.Body)
}

func TestDownloadsByTheCCF(t *testing.T) {
	t.Parallel()
	c := start(t, "--demo", "--config", write(t, "paths.yaml", pathConfig))
	const size = 3<<20 + 17
	want := c.ingestNoise("file", size)
	run := func(name string, test func(*testing.T, cdn)) {
		t.Run(name, func(t *testing.T) { test(t, cdn{c.CDN, t}) })
	}

	run("the proxy passes on ranges, conditions and refusals", func(t *testing.T, c cdn) {
		url := get(t, 302, c.onRouter("/vod/file?a=b")).Header.Get("Location")
		if url != c.onCCF("/vod/file?a=b") {
			t.Fatalf("the router led to %s", url)
		}
		wantBytes(t, get(t, 200, url, "X-Forwarded-For", "192.0.2.9").Body, want)
		head := fetch(t, 200, http.MethodHead, url, "").Header
		wantIn(t, head.Get("Content-Length"), fmt.Sprint(size))
		wantBytes(t, get(t, 206, url, "Range", "bytes=-5", "If-Range", head.Get("ETag")).Body, want[size-5:])
		wantIn(t, get(t, 206, url, "Range", "bytes=0-9,2000000-2000009").Body, want[:10], want[2000000:2000010])
		get(t, 304, url, "If-None-Match", head.Get("ETag"))
		get(t, 412, url, "If-Match", "\"\xff\"")
		wantIn(t, get(t, 416, url, "Range", "bytes=9999999-").Body, fmt.Sprintf("the file has %d bytes", size))
		fetch(t, 405, http.MethodPost, url, "x")
		for _, path := range []string{"/vod/absent", "/", "/session/x", "/hls/demo/absent"} {
			get(t, 404, c.onCCF(path))
		}
		if got := c.deliveries("since=2000-01-01T00:00:00Z", 2); got[0].Bytes+got[1].Bytes != size+5 || got[0].Reason != "" {
			t.Errorf("the deliveries are %v", got)
		}
	})

	run("a session cannot go round the proxy", func(t *testing.T, c cdn) {
		s := c.openDownload("file", "")
		wantIn(t, s.URL, c.onCCF("/session/"))
		wantIn(t, get(t, 403, c.onCDF("/session/"+s.ID)).Body, "DOWNLOAD_PATH_CCF_PROXY")
		get(t, 403, c.onCDF("/session/"+s.ID+"/index.m3u8"))
		wantBytes(t, get(t, 200, s.URL).Body, want)
		direct := c.openDownload("file", `, "download_path": "DOWNLOAD_PATH_CDF"`)
		wantIn(t, direct.URL, c.onCDF("/session/"))
	})

	run("the rate limit holds, and the session's end stops the answer", func(t *testing.T, c cdn) {
		s := c.openDownload("file", byProxy+`, "qos": {"rate_limit": 800000}`)
		began, body := time.Now(), startAnswer(t, s.URL)
		_, err := io.CopyN(io.Discard, body, 50_000)
		check(t, err)
		c.iptv(200, http.MethodDelete, "/v1/cu/sessions/"+s.ID, "")
		if _, err := io.Copy(io.Discard, body); err == nil {
			t.Error("the answer ran to its end")
		}
		got := c.deliveries("session_id="+s.ID, 1)[0]
		if wantIn(t, got.Reason, "deleted the session"); float64(got.Bytes) > 100_000*(1+time.Since(began).Seconds()) {
			t.Errorf("%d bytes were sent in %v", got.Bytes, time.Since(began))
		}
		get(t, 404, s.URL)
	})

	run("HLS is relayed, and its files make one event", func(t *testing.T, c cdn) {
		s, total := c.openDownload("demo", ""), 0
		for range 20 {
			reply := get(t, 200, s.URL+"/index.m3u8")
			wantIn(t, strings.Join(reply.Header.Values("Access-Control-Allow-Origin"), "|")+".", "*.")
			total += len(reply.Body)
		}
		fetch(t, 200, http.MethodHead, s.URL+"/index.m3u8", "") // on the same connection, so the last answer is over
		c.iptv(200, http.MethodDelete, "/v1/cu/sessions/"+s.ID, "")
		if got := c.deliveries("session_id="+s.ID, 1)[0]; got.Bytes != total {
			t.Errorf("the first event has %d bytes of %d", got.Bytes, total)
		}
	})

	run("redirects keep the service, the file and the query", func(t *testing.T, c cdn) {
		c.cli("ingest", demoFilm, "--service", "hop")
		const path = "/ipfwd/hop.test/dash/demo/index.mpd?a=b"
		url := c.onRouter("/dash/demo/index.mpd?a=b")
		for _, next := range []string{c.onCCF(path), c.onCDF(path)} {
			if url = get(t, 302, url, "Host", "hop.test").Header.Get("Location"); url != next {
				t.Fatalf("the redirect is to %s, want %s", url, next)
			}
		}
		wantIn(t, get(t, 200, url).Body, "<MPD")
		s := c.openDownload("file", byRedirect)
		wantBytes(t, get(t, 200, get(t, 302, s.URL).Header.Get("Location")).Body, want)
	})

	run("triangular mode is refused where it is not set up", func(t *testing.T, c cdn) {
		c.ingestNoise("file", 1, "--service", "triangle")
		get(t, 503, c.onRouter("/vod/file"), "Host", "triangle.test")
		wantIn(t, c.iptv(503, http.MethodPost, "/v1/cu/sessions", rig.SessionRequest("file", "127.0.0.1", "DOWNLOAD", `, "service": "triangle"`)), "--triangular-address")
		c.refused("write cdf, ccf_proxy, ccf_triangular or ccf_redirect", "apply", write(t, "bad.yaml", "services: [{name: a, download: {path: proxy}}]"))
	})

	check(t, c.Stop())
	if log := read(t, c.files("c1-1/logs/access.log")[0]); strings.Count(log, "client=127.0.0.1 ") != strings.Count(log, "\n") {
		t.Errorf("the log names someone else than the viewer:\n%s", log)
	}
}

func TestProxiedDownloadsOutliveTheirCDF(t *testing.T) {
	t.Parallel()
	c := start(t, "--processes", "--cdfs=2", "--config", write(t, "paths.yaml", pathConfig))
	const size, offset = 1 << 20, 1000
	want := c.ingestNoise("file", size, "--service", "slow")
	open := func() rig.Session { return c.openDownload("file", `, "service": "slow"`) }
	running, waiting, ended := open(), open(), open()
	doomed := running.CDF.ID
	c.iptv(200, http.MethodDelete, "/v1/cu/sessions/"+ended.ID, "")
	get(t, 404, ended.URL)

	whole, part := startAnswer(t, running.URL), startAnswer(t, c.onCCF("/ipfwd/slow.test/vod/file"), "Range", fmt.Sprintf("bytes=%d-", offset))
	reported()
	c.signal(doomed, syscall.SIGKILL)
	wantBytes(t, get(t, 206, waiting.URL, "Range", "bytes=0-9").Body, want[:10])
	get(t, 404, ended.URL)
	for body, want := range map[io.Reader]string{whole: want, part: want[offset:]} {
		got, err := io.ReadAll(body)
		check(t, err)
		wantBytes(t, string(got), want)
	}
	if retries := c.metric("c1-ccf-1", "spancast_ccf_http_retries_total"); retries < 2 {
		t.Errorf("%v answers went on to another CDF, want both", retries)
	}
	c.iptv(200, http.MethodDelete, "/v1/cu/sessions/"+running.ID, "")
	get(t, 404, running.URL)
}
