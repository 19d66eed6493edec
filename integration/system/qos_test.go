package system

import (
	"net/http"
	"testing"
	"time"

	"github.com/spancast/spancast/integration/rig"
)

func TestAFullCDFIsPassedOverAndNobodyIsPushedOut(t *testing.T) {
	t.Parallel()
	c := start(t, "--demo", "--cdfs", "2", "--max-bit-rate", "10Mbit/s", "--best-effort-floor", "1Mbit/s", "--reserve-percent", "10")
	download := func(qos string) string {
		return rig.SessionRequest("demo", "127.0.0.1", "DOWNLOAD", `, "qos": {`+qos+`}`)
	}
	guaranteed := download(`"class": "QOS_CLASS_GUARANTEED", "rate_limit": 9000000`)
	first, second := c.openWith("cu", guaranteed), c.openWith("cu", guaranteed)
	if first.CDF.ID == second.CDF.ID {
		t.Errorf("both are on %s", first.CDF.ID)
	}
	for _, request := range []string{download(""), rig.SessionRequest("demo", "127.0.0.1", "STREAMING", "")} {
		wantIn(t, c.iptv(http.StatusServiceUnavailable, http.MethodPost, "/v1/cu/sessions", request), "FULL")
	}
	_, err := rig.SetUp("rtsp://" + c.Node("c1-1").RTSP + "/vod/demo")
	wantError(t, err, "453")
	get(t, http.StatusServiceUnavailable, c.onCDF("/vod/demo"))
	get(t, http.StatusServiceUnavailable, c.onCDF("/hls/demo/index.m3u8"))
	wantIn(t, c.cli("status"), "9 Mbit/s of 10 Mbit/s")

	urgent := c.openWith("cu", download(`"priority": "PRIORITY_HIGH"`))
	for _, s := range []rig.Session{first, second, urgent} {
		wantBytes(t, get(t, http.StatusOK, s.URL).Body, read(t, demoFilm))
	}
	c.iptv(http.StatusOK, http.MethodDelete, "/v1/cu/sessions/"+first.ID, "")
	watch(t, c.stream("demo", "").URL)
}

// A busy machine only makes a download slower, so the times here are lower bounds.
func TestADownloadKeepsToItsRateLimit(t *testing.T) {
	t.Parallel()
	const size = 250_000
	c := start(t, "--config", write(t, "slow.yaml", "services: [{name: default, qos: {rate_limit: 2Mbit/s, dscp: af21}}]"))
	content := c.ingestNoise("file", size)
	slower := c.openWith("cu", rig.SessionRequest("file", "127.0.0.1", "DOWNLOAD", `, "qos": {"rate_limit": 1000000}`))
	for url, rate := range map[string]float64{c.onCDF("/vod/file"): 2e6, slower.URL: 1e6} {
		began := time.Now()
		wantBytes(t, get(t, http.StatusOK, url).Body, content)
		if took := time.Since(began); took.Seconds() < size*8/rate-0.1 {
			t.Errorf("at %v bit/s it took only %v", rate, took)
		}
	}
}
