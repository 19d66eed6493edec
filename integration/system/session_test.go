package system

import (
	"encoding/json"
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/spancast/spancast/integration/rig"
)

func (c cdn) locate(id, viewer string) (ccf string) {
	c.t.Helper()
	var location rig.Session
	check(c.t, json.Unmarshal([]byte(c.iptv(200, http.MethodGet, "/v1/qc/location?content_id="+id+"&ue.ip="+viewer, "")), &location))
	return location.CCF.ID
}

func TestEndingASessionStopsItsStream(t *testing.T) {
	t.Parallel()
	c := start(t, "--demo", "--clusters", "2")
	for point, more := range map[string]string{"cu": "", "ct": `, "ccf_id": "` + c.locate("demo", "127.0.0.1") + `"`} {
		session := c.openWith(point, rig.SessionRequest("demo", "127.0.0.1", "STREAMING", more))
		viewer := watch(t, session.URL)
		for range 2 {
			c.iptv(200, http.MethodDelete, "/v1/"+point+"/sessions/"+session.ID, "")
		}
		// The whole film is 250 pictures and 430 frames of sound.
		if packets := drain(t, viewer); packets > 600 {
			t.Errorf("%d more packets came after the session ended", packets)
		}
		_, err := rig.Watch(session.URL, 0)
		wantError(t, err, "404")
	}
}

func TestEndingASessionStopsItsDownload(t *testing.T) {
	t.Parallel()
	c := start(t)
	c.ingestNoise("file", 48<<20) // more than the sockets can hold
	session := c.open("file", "DOWNLOAD")
	response := begin(t, session.URL)
	c.iptv(200, http.MethodDelete, "/v1/cu/sessions/"+session.ID, "")
	if n, err := io.Copy(io.Discard, response); err == nil {
		t.Errorf("the download ended well, after %d bytes", n)
	}
	get(t, 404, session.URL)
}

// begin starts a download, and reads none of it.
func begin(t *testing.T, url string) io.Reader {
	t.Helper()
	request, err := http.NewRequestWithContext(t.Context(), http.MethodGet, url, nil)
	check(t, err)
	response, err := new(http.Transport).RoundTrip(request)
	check(t, err)
	t.Cleanup(func() { _ = response.Body.Close() })
	return response.Body
}

func TestAFullCDNRefusesUntilAPlaceIsFree(t *testing.T) {
	t.Parallel()
	c := start(t, "--demo", "--clusters", "2", "--max-sessions", "1")
	retried := rig.SessionRequest("demo", "127.0.0.1", "STREAMING", `, "request_id": "r1"`)
	first, second := c.open("demo", "STREAMING"), c.openWith("cu", retried)
	if first.CDF == second.CDF {
		t.Errorf("both sessions are on %v", first.CDF)
	}
	another := rig.SessionRequest("demo", "127.0.0.1", "STREAMING", "")
	wantIn(t, c.iptv(503, http.MethodPost, "/v1/cu/sessions", another), "the CDN is full", "FULL")
	if again := c.openWith("cu", retried); again.ID != second.ID || again.URL != second.URL {
		t.Errorf("a retry gave %v, not %v", again, second)
	}
	_, err := rig.Watch("rtsp://"+c.Node("c1-1").RTSP+"/vod/demo", 0)
	wantError(t, err, "453")

	c.iptv(200, http.MethodDelete, "/v1/cu/sessions/"+first.ID, "")
	if third := c.openWith("cu", another); third.CDF != first.CDF {
		t.Errorf("the free place is on %v, and the session on %v", first.CDF, third.CDF)
	}
}

func TestAnUnusedSessionTimesOut(t *testing.T) {
	t.Parallel()
	c := startIn(t, t.TempDir(), []string{"SPANCAST_SESSION_TIMEOUT=1s"}, "--demo")
	session := c.open("demo", "DOWNLOAD")
	until(t, "the place is free", func() bool { return c.metric("c1-1", "spancast_sessions") == 0 })
	get(t, 404, session.URL)
}

func TestRefusalsNameTheirCause(t *testing.T) {
	t.Parallel()
	c := start(t, "--demo")
	c.ingestNoise("file", 1000)
	ask := rig.SessionRequest
	for _, r := range []struct {
		status            int
		point, body, says string
	}{
		{400, "cu", "", "content_id"},
		{400, "cu", "{", "JSON"},
		{400, "cu", ask("demo", "no address", "STREAMING", ""), "ue.ip"},
		{400, "cu", ask("../x", "::1", "STREAMING", ""), "letters, digits"},
		{400, "cu", ask("demo", "::1", "UNSPECIFIED", ""), "mode"},
		{400, "cu", ask("demo", "::1", "STREAMING", `, "colour": 1`), "colour"},
		{400, "cu", ask("demo", "::1", "STREAMING", strings.Repeat(" ", 65<<10)), "64 KiB"},
		{400, "cu", ask("file", "::1", "STREAMING", ""), "download only"},
		{400, "ct", ask("demo", "::1", "STREAMING", ""), "ccf_id"},
		{404, "cu", ask("absent", "::1", "STREAMING", ""), "UNKNOWN_ASSET"},
		{404, "cu", ask("demo", "::1", "STREAMING", `, "service": "absent"`), "UNKNOWN_SERVICE"},
		{404, "ct", ask("demo", "::1", "STREAMING", `, "ccf_id": "absent"`), "UNKNOWN_NODE"},
		{404, "ct", ask("absent", "::1", "STREAMING", `, "ccf_id": "c1-ccf-1"`), "UNKNOWN_ASSET"},
	} {
		wantIn(t, c.iptv(r.status, http.MethodPost, "/v1/"+r.point+"/sessions", r.body), r.says)
	}
	c.iptv(404, http.MethodGet, "/v1/qc/location?content_id=absent&ue.ip=::1", "")
	c.iptv(404, http.MethodDelete, "/v1/cu/sessions/forged", "")
	c.iptv(405, http.MethodGet, "/v1/cu/sessions", "")

	for _, authorization := range []string{"", "Bearer", "Bearer wrong", "Basic " + c.At.Token} {
		fetch(t, 401, http.MethodPost, c.At.IPTV.REST+"/v1/cu/sessions", "{", "Authorization", authorization)
		get(t, 401, c.At.Manager.REST+"/v1/status", "Authorization", authorization)
		fetch(t, 401, http.MethodPut, c.At.Manager.REST+"/v1/assets/x", "x", "Authorization", authorization)
	}

	// A session's URL opens the film in its own mode only.
	get(t, 403, c.onCDF("/session/"+c.open("demo", "STREAMING").ID))
	_, err := rig.Watch("rtsp://"+c.Node("c1-1").RTSP+"/session/"+c.open("demo", "DOWNLOAD").ID, 0)
	wantError(t, err, "403")
}
