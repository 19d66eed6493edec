package system

import (
	"encoding/json"
	"net/http"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/bluenviron/gortsplib/v5/pkg/base"
	"github.com/pion/rtp"
	"google.golang.org/protobuf/encoding/protojson"

	"github.com/spancast/spancast/integration/rig"
	"github.com/spancast/spancast/internal/endpoints"
	"github.com/spancast/spancast/internal/role"
	"github.com/spancast/spancast/internal/testtool"
	managev1 "github.com/spancast/spancast/pkg/api/manage/v1"
	ypv1 "github.com/spancast/spancast/pkg/api/yp/v1"
)

const viaCCF = `, "control": "CONTROL_PATH_CCF"`

// watchful is the environment of nodes that notice a frozen one as soon as they do by default.
var watchful = []string{"SPANCAST_SILENCE_TIMEOUT="}

// replica is a node that a test has added to a CDN.
type replica struct {
	*rig.Process
	at map[string]string
}

// add starts another node, and has the CDN's methods know it by its id.
func (c cdn) add(role, id string, env []string, flags ...string) replica {
	c.t.Helper()
	p, at := startAlone(c.t, role, env, slices.Concat([]string{"--id", id}, c.joining(), flags)...)
	c.At.Nodes = slices.DeleteFunc(c.At.Nodes, func(n endpoints.Node) bool { return n.ID == id })
	c.At.Nodes = append(c.At.Nodes, endpoints.Node{Role: role, ID: id, PID: p.PID, HTTP: at["http"], RTSP: at["rtsp"], Metrics: at["metrics"]})
	return replica{p, at}
}

// awaitReports waits until a CCF or a CDNCF hears of that many CDFs.
func (c cdn) awaitReports(id string, cdfs int64) {
	c.t.Helper()
	until(c.t, id+" hears of the CDFs", func() bool {
		var status managev1.GetStatusResponse
		check(c.t, protojson.Unmarshal([]byte(c.cli("status", "--json")), &status))
		return slices.ContainsFunc(status.GetNodes(), func(n *managev1.Node) bool {
			return n.GetMember().GetId() == id && n.GetStatus().GetReportingCdfs() == cdfs
		})
	})
}

// freeze stops a node until thaw is called, or the test ends.
func (c cdn) freeze(id string) (thaw func()) {
	c.signal(id, syscall.SIGSTOP)
	pid := c.Node(id).PID
	thaw = func() { _ = syscall.Kill(pid, syscall.SIGCONT) }
	c.t.Cleanup(thaw)
	return thaw
}

// holder waits until a session is on another CDF than left, and returns it.
func (c cdn) holder(id, left string) rig.Session {
	c.t.Helper()
	var answer struct{ Session rig.Session }
	until(c.t, "the session has left "+left, func() bool {
		reply, err := c.IPTV(c.t.Context(), http.MethodGet, "/v1/cu/sessions/"+id, "")
		return err == nil && json.Unmarshal([]byte(reply.Body), &answer) == nil && reply.Status == http.StatusOK && answer.Session.CDF.ID != left
	})
	return answer.Session
}

// trail follows a viewer's packets, and demands that no track changes its SSRC or steps back.
type trail struct {
	t      *testing.T
	viewer *rig.Viewer
	last   map[uint8]rtp.Header
}

func follow(t *testing.T, v *rig.Viewer) *trail { return &trail{t, v, map[uint8]rtp.Header{}} }

// next reports false at the BYE.
func (r *trail) next() bool {
	r.t.Helper()
	packet, err := r.viewer.Next()
	if check(r.t, err); packet == nil {
		return false
	}
	var h rtp.Header
	_, err = h.Unmarshal(packet)
	check(r.t, err)
	if last, ok := r.last[h.PayloadType]; ok && (h.SSRC != last.SSRC || int16(h.SequenceNumber-last.SequenceNumber) <= 0) {
		r.t.Fatalf("%x:%d from %v follows %x:%d", h.SSRC, h.SequenceNumber, r.viewer.Source, last.SSRC, last.SequenceNumber)
	}
	r.last[h.PayloadType] = h
	return true
}

// untilFrom reads until a packet comes from a CDF.
func (r *trail) untilFrom(cdf endpoints.Node) {
	r.t.Helper()
	for more := true; more; more = !strings.HasPrefix(cdf.RTSP, r.viewer.Source.Addr().String()+":") {
		if !r.next() {
			r.t.Fatalf("the stream ended before %s sent any of it", cdf.ID)
		}
	}
}

func (c cdn) ingestLong() {
	c.t.Helper()
	c.cli("ingest", testtool.FFmpeg(c.t, "long.mp4", "-stream_loop", "29", "-i", demoFilm, "-c", "copy"), "--id", "long")
}

// reported waits until the CCFs have heard of a viewer's last command.
func reported() { time.Sleep(time.Second) }

func TestAStreamOutlivesOneCDFAfterAnother(t *testing.T) {
	t.Parallel()
	c := start(t, "--processes", "--cdfs", "4")
	c.add("ccf", "c1-ccf-2", nil)
	c.awaitReports("c1-ccf-2", 4)
	c.ingestLong()
	session := c.stream("long", viaCCF+`, "restrictions": {"no_seek_backward": true}`)
	v := setUp(t, session.URL)
	begun := time.Now()
	from := ask(t, v, base.Play, "Range", "npt=20-")
	packets := follow(t, v)
	kill := func() {
		reported()
		c.signal(session.CDF.ID, syscall.SIGKILL)
		session = c.holder(session.ID, session.CDF.ID)
	}

	time.Sleep(3 * time.Second)
	kill()
	packets.untilFrom(c.Node(session.CDF.ID))
	paused := ask(t, v, base.Pause)
	if paused < from+time.Second || paused > from+time.Since(begun) {
		t.Errorf("after %v of play from %v, the film is at %v", time.Since(begun), from, paused)
	}

	kill()
	if at := ask(t, v, base.Play, "Range", "npt=0-"); (at - paused).Abs() > 1100*time.Millisecond {
		t.Errorf("a viewer who may not go back paused at %v, and went on at %v", paused, at)
	}
	packets.untilFrom(c.Node(session.CDF.ID))

	ask(t, v, base.Play, "Scale", "32")
	kill()
	for packets.next() {
		continue
	}
	wantNotice(t, v, "2101")
	until(t, "one CCF has decided each takeover", func() bool {
		return c.metric("c1-ccf-1", "spancast_takeovers_total")+c.metric("c1-ccf-2", "spancast_takeovers_total") == 3
	})
	c.iptv(http.StatusOK, http.MethodDelete, "/v1/cu/sessions/"+session.ID, "")
	if open := c.metric(session.CDF.ID, "spancast_sessions "); open != 0 {
		t.Errorf("%v sessions are left", open)
	}
}

func TestAFrozenCDFLosesItsSessionsAndStopsWhenItWakes(t *testing.T) {
	t.Parallel()
	c := startIn(t, t.TempDir(), watchful, "--processes", "--cdfs", "2")
	c.ingestLong()
	session, ended := c.stream("long", viaCCF), c.stream("long", "")
	packets := follow(t, watch(t, session.URL))
	reported()
	frozen := c.holder(session.ID, "").CDF.ID
	thaw := c.freeze(frozen)
	next := c.holder(session.ID, frozen).CDF.ID
	packets.untilFrom(c.Node(next))
	c.holder(ended.ID, frozen)
	c.iptv(http.StatusOK, http.MethodDelete, "/v1/cu/sessions/"+ended.ID, "")

	thaw()
	until(t, "it has let go of both sessions", func() bool { return c.metric(frozen, "spancast_sessions ") == 0 })
	c.iptv(http.StatusNotFound, http.MethodGet, "/v1/cu/sessions/"+ended.ID, "")
	ask(t, packets.viewer, base.Play, "Range", "npt=299-")
	drain(t, packets.viewer)
	if from := packets.viewer.Source.Addr().String(); !strings.HasPrefix(c.Node(next).RTSP, from+":") {
		t.Errorf("the first BYE came from %s", from)
	}
}

// A CDF may take an offer whose answer never comes. The test plays that part, by making the offer again afterwards.
func TestAnOfferThatWentUnansweredLeavesNoSession(t *testing.T) {
	t.Parallel()
	c := startIn(t, t.TempDir(), watchful, "--demo", "--processes", "--cdfs", "2")
	first := c.open("demo", "DOWNLOAD")
	cdf := ypv1.NewCdfServiceClient(c.dialNode(role.CCF, role.CDF, first.CDF.ID))
	held, err := cdf.GetSession(t.Context(), &ypv1.GetSessionRequest{SessionId: first.ID})
	check(t, err)
	c.iptv(http.StatusOK, http.MethodDelete, "/v1/cu/sessions/"+first.ID, "")

	thaw := c.freeze(first.CDF.ID)
	second := c.openDownload("demo", `, "request_id": "1"`)
	c.iptv(http.StatusOK, http.MethodDelete, "/v1/cu/sessions/"+second.ID, "")
	thaw()
	_, err = cdf.OpenSession(t.Context(), &ypv1.OpenSessionRequest{SessionId: second.ID, Terms: held.GetTerms()})
	check(t, err)
	until(t, "it has let go of the session", func() bool { return c.metric(first.CDF.ID, "spancast_sessions ") == 0 })
	c.iptv(http.StatusNotFound, http.MethodGet, "/v1/cu/sessions/"+second.ID, "")
}

// The test plays a CCF that never heard of the deletion.
func TestATakeoverDoesNotBringADeletedSessionBack(t *testing.T) {
	t.Parallel()
	c := start(t, "--demo")
	session := c.openDownload("demo", `, "request_id": "1"`)
	cdf := ypv1.NewCdfServiceClient(c.dialNode(role.CCF, role.CDF, session.CDF.ID))
	held, err := cdf.GetSession(t.Context(), &ypv1.GetSessionRequest{SessionId: session.ID})
	check(t, err)
	reported()
	c.iptv(http.StatusOK, http.MethodDelete, "/v1/cu/sessions/"+session.ID, "")
	_, err = cdf.OpenSession(t.Context(), &ypv1.OpenSessionRequest{
		SessionId: session.ID, Terms: held.GetTerms(), Handover: &ypv1.Handover{Epoch: 1}, Holder: "dead", Takeover: true,
	})
	check(t, err)
	until(t, "the session has gone again", func() bool { return c.metric(session.CDF.ID, "spancast_sessions ") == 0 })

	again := c.openDownload("demo", `, "request_id": "1"`)
	reported()
	get(t, http.StatusOK, again.URL)
}

func TestOtherSessionsResumeByTheirURLs(t *testing.T) {
	t.Parallel()
	c := start(t, "--demo", "--processes", "--cdfs", "2")
	stream, download := c.stream("demo", ""), c.open("demo", "DOWNLOAD")
	events := c.watchEvents("/v1/cu/events?session_id=" + stream.ID)
	v := setUp(t, stream.URL)
	ask(t, v, base.Play, "Range", "npt=6-")
	ask(t, v, base.Pause)
	reported()
	c.signal(stream.CDF.ID, syscall.SIGKILL)

	skipTo(events, "MODIFICATION_REQUESTED")
	moved := c.modify("cu", stream.ID, `{"leave_cdf": "`+stream.CDF.ID+`"}`)
	if at := ask(t, setUp(t, moved.URL), base.Play); at < 6*time.Second || moved.URL == stream.URL {
		t.Errorf("%s goes on at %v", moved.URL, at)
	}
	there := get(t, http.StatusFound, c.onRouter("/session/"+download.ID)).Header.Get("Location")
	wantBytes(t, get(t, http.StatusOK, there).Body, read(t, demoFilm))
	get(t, http.StatusForbidden, c.onRouter("/session/"+stream.ID))
	get(t, http.StatusNotFound, c.onRouter("/session/"+download.ID[1:]))
	testtool.Run(t, "ffmpeg", "ffmpeg", "-nostdin -v error -i rtsp://"+c.At.Router.RTSP+"/session/"+stream.ID+" -frames:v 1 -f null -")
}

func TestDrainMovesSessionsAway(t *testing.T) {
	t.Parallel()
	c := start(t, "--processes", "--cdfs", "2")
	c.ingestLong()
	carried, direct, idle := c.stream("long", viaCCF), c.stream("long", ""), c.open("long", "DOWNLOAD")
	old := c.Node(carried.CDF.ID)
	unnoticed, asked, stray := watch(t, carried.URL), watch(t, direct.URL), watch(t, "rtsp://"+old.RTSP+"/vod/long")
	// It is read throughout, since a full socket would drop its BYE.
	strayEnded := make(chan error, 1)
	go func() {
		for {
			if packet, err := stray.Next(); packet == nil || err != nil {
				strayEnded <- err
				return
			}
		}
	}()
	reported()

	c.refused("no node", "drain", "c9-9")
	c.refused("still has", "drain", old.ID, "--timeout", "0s")
	wantIn(t, c.cli("status"), "draining")
	get(t, http.StatusServiceUnavailable, "http://"+old.Metrics+"/readyz")
	next := c.Node(c.holder(carried.ID, old.ID).CDF.ID)
	for !strings.HasPrefix(next.RTSP, unnoticed.Source.Addr().String()+":") {
		if packet, err := unnoticed.Next(); packet == nil || err != nil {
			t.Fatalf("the stream ended: %v", err)
		}
	}
	ask(t, unnoticed, base.Pause)
	c.holder(idle.ID, old.ID)
	wantIn(t, get(t, http.StatusFound, idle.URL+"/index.m3u8").Header.Get("Location"), next.HTTP, "/index.m3u8")

	// A player that does not follow REDIRECT plays on, and one that does finds its session moved.
	for v, location := range map[*rig.Viewer]string{asked: direct.URL, stray: c.At.Router.RTSP + "/vod/long"} {
		notice, err := v.Notice()
		check(t, err)
		wantIn(t, notice.String(), "REDIRECT", location, "Range: npt=")
		ask(t, v, base.Options)
	}
	testtool.Run(t, "ffmpeg", "ffmpeg", "-nostdin -v error -i "+direct.URL+" -frames:v 1 -f null -")
	c.holder(direct.ID, old.ID)

	wantIn(t, c.cli("drain", old.ID, "--grace", "0s"), "is drained")
	check(t, <-strayEnded)
	wantIn(t, c.cli("drain", old.ID, "--undo"), "in service")
	get(t, http.StatusOK, "http://"+old.Metrics+"/readyz")
	watch(t, "rtsp://"+old.RTSP+"/vod/long")
}

func TestAStreamOutlastsItsTimeoutWhenNoCCFIsLeft(t *testing.T) {
	t.Parallel()
	c := startIn(t, t.TempDir(), []string{"SPANCAST_RTSP_TIMEOUT=3s"}, "--demo", "--processes")
	v := watch(t, c.stream("demo", viaCCF).URL)
	c.signal("c1-ccf-1", syscall.SIGKILL)
	begun := time.Now()
	if drain(t, v); time.Since(begun) < 6*time.Second {
		t.Errorf("a film of 10 s ended after %v", time.Since(begun))
	}
}
