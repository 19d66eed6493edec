package system

import (
	"encoding/json"
	"net/http"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/bluenviron/gortsplib/v5/pkg/base"

	"github.com/spancast/spancast/integration/rig"
)

func (c cdn) modify(point, id, change string) rig.Session {
	c.t.Helper()
	var answer struct{ Session rig.Session }
	check(c.t, json.Unmarshal([]byte(c.iptv(http.StatusOK, http.MethodPatch, "/v1/"+point+"/sessions/"+id, change)), &answer))
	return answer.Session
}

func skipTo(next func() string, kind string) {
	for got := ""; got != kind; {
		got = next()
	}
}

func TestAModifiedSessionKeepsItsIDAndItsPlace(t *testing.T) {
	t.Parallel()
	c := start(t, "--demo", "--cdfs", "2", "--max-sessions", "1", "--processes")
	session := c.stream("demo", `, "platform_data": "b25l"`)
	path, events := "/v1/cu/sessions/"+session.ID, c.watchEvents("/v1/cu/events?session_id="+session.ID)
	v := setUp(t, session.URL)
	ask(t, v, base.Play, "Range", "npt=4-")
	ask(t, v, base.Pause)

	if same := c.modify("ct", session.ID, `{"ue": {"ip": "192.0.2.1"}, "platform_data": "dHdv"}`); same.URL != session.URL {
		t.Errorf("the URL became %s", same.URL)
	}
	wantIn(t, c.iptv(http.StatusOK, http.MethodGet, path, ""), "192.0.2.1", "dHdv")
	wantIn(t, c.iptv(http.StatusBadRequest, http.MethodPatch, path, `{"qos": {"rate_limit": 100000}}`), "only for downloads")
	other, leave := c.stream("demo", ""), `{"leave_cdf": "`+session.CDF.ID+`"}`
	wantIn(t, c.iptv(http.StatusServiceUnavailable, http.MethodPatch, path, leave), "FULL")
	ask(t, v, base.Pause)

	// Its CDF is full, and it still has room for the session's own change.
	restricted := c.modify("cu", session.ID, `{"restrictions": {"no_seek_backward": true}, "control": "CONTROL_PATH_CCF"}`)
	_, err := v.Ask(base.Pause)
	wantError(t, err, "454")
	wantIn(t, restricted.URL, c.Node("c1-ccf-1").RTSP)
	c.iptv(http.StatusOK, http.MethodDelete, "/v1/cu/sessions/"+other.ID, "")

	c.cli("sessions", "move", session.ID)
	skipTo(events, "MODIFICATION_REQUESTED")
	moved := c.modify("cu", session.ID, leave)
	if again := c.modify("cu", session.ID, leave); moved.ID != session.ID || moved.CDF.ID != other.CDF.ID || again != moved {
		t.Errorf("%+v became %+v, and then %+v", session, moved, again)
	}
	wantIn(t, c.cli("sessions", "show", session.ID), moved.CDF.ID)
	v = setUp(t, moved.URL)
	if at := ask(t, v, base.Play, "Range", "npt=0-"); at < 3*time.Second {
		t.Errorf("the viewer got back to %v", at)
	}

	ask(t, v, base.Teardown)
	c.signal(moved.CDF.ID, syscall.SIGTERM)
	c.signal(c.holder(session.ID, moved.CDF.ID).CDF.ID, syscall.SIGTERM)
	skipTo(events, "SESSION_ENDED")
	c.iptv(http.StatusNotFound, http.MethodGet, path, "")
	c.iptv(http.StatusOK, http.MethodDelete, path, "")
}

func TestIrregularSignallingReachesThePlatform(t *testing.T) {
	t.Parallel()
	c := start(t)
	events := c.watchEvents("/v1/cu/events")
	// Twice the limit, since the count may start again in the middle.
	for _, url := range []string{c.onCDF("/session/guessed"), c.onRouter("/vod/absent")} {
		for range 64 {
			get(t, http.StatusNotFound, url)
		}
		skipTo(events, "IRREGULAR_SIGNALLING")
	}
}

func TestRequestsCrossAHierarchyAndGoRoundARegionThatIsDown(t *testing.T) {
	t.Parallel()
	c := start(t, "--demo", "--clusters", "2", "--processes", "--config", write(t, "regions.yaml", `
regions:
  - {name: north, clusters: [c1], parent: core, forward: redirect}
  - {name: core}
  - {name: south, clusters: [c2], parent: core}
zones: [{network: 192.0.2.0/24, cluster: c2}]`))
	southerner := rig.SessionRequest("demo", "192.0.2.1", "DOWNLOAD", "")
	if s := c.openWith("cu", southerner); s.CDF.Cluster != "c2" || c.metric("cdncf-2", `grpc_server_started_total{grpc_method="CreateSession"`) != 1 {
		t.Errorf("the session is %+v", s)
	}
	const query = "/v1/qc/location?content_id=demo&ue.ip=192.0.2.1"
	if answer := c.iptv(http.StatusOK, http.MethodGet, query, ""); !strings.Contains(answer, `"core"`) || strings.Contains(answer, "ccf-1") {
		t.Errorf("Qc gave %s", answer)
	}
	wantIn(t, c.iptv(http.StatusOK, http.MethodGet, query+"&region=core&redirected=true", ""), "c2-ccf-1")
	wantIn(t, c.iptv(http.StatusNotFound, http.MethodGet, query+"&region=west", ""), "no CDNCF of the region")

	// With the south's CDNCF gone, the core could only send the request back north, and must not.
	c.signal("cdncf-3", syscall.SIGKILL)
	if s := c.openWith("cu", southerner); s.CDF.Cluster != "c1" || c.metric("cdncf-1", `grpc_server_started_total{grpc_method="CreateSession"`) != 2 {
		t.Errorf("the session is %+v", s)
	}
}
