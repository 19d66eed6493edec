package callflow

import (
	"net/http"

	"github.com/spancast/spancast/internal/fault"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	ctv1 "github.com/spancast/spancast/pkg/api/ct/v1"
	cuv1 "github.com/spancast/spancast/pkg/api/cu/v1"
	managev1 "github.com/spancast/spancast/pkg/api/manage/v1"
)

func init() {
	Register("7.7.1.1", terminationByUE)
	Register("7.7.1.2", terminationByPlatform)
	Register("7.7.2.1", terminationByCCF)
	Register("7.7.2.2", terminationByCDF)
}

// playReported returns a viewer whose session the CCF knows. Before then it would ask every CDF.
func playReported(c *CDN, url string) *Viewer {
	c.r.Helper()
	v := c.Play(url)
	c.r.Await("CCF -> CDNCF: Ys Report SETUP")
	return v
}

func deleteByCt(c *CDN, session string) {
	c.r.Helper()
	_, err := c.Ct.DeleteSession(c.r.Context(), &ctv1.DeleteSessionRequest{SessionId: session})
	c.r.Must(err)
}

func wantSessionGone(c *CDN, session string) {
	c.r.Helper()
	if found, err := c.Ct.GetSession(c.r.Context(), &ctv1.GetSessionRequest{SessionId: session}); fault.Of(err) != fault.UnknownSession {
		c.r.Errorf("the session is not gone: %v, %v", found, err)
	}
}

func terminationByUE(r *Run) {
	c, film := warmFilm(r)
	session := askByCu(c, c.Request(film, 1, Streaming))
	v := playReported(c, session.GetUrl())
	r.Begin()
	r.Step(UE, IPTV, "termination request")
	_, err := c.Cu.DeleteSession(r.Context(), &cuv1.DeleteSessionRequest{SessionId: session.GetSessionId()})
	r.Must(err)
	r.Reply(IPTV, UE, "OK")
	r.End()
	v.Stopped()
	wantSessionGone(c, session.GetSessionId())
}

func terminationByPlatform(r *Run) {
	c, film := warmFilm(r)
	session := askByCt(c, film, &ctv1.CreateSessionRequest{Mode: Streaming})
	v := playReported(c, session.GetUrl())
	r.Begin()
	r.Step(IPTV, UE, "termination request")
	deleteByCt(c, session.GetSessionId())
	r.End()
	v.Stopped()
	wantSessionGone(c, session.GetSessionId())
}

// disconnect is a platform that sees a session open and then loses its watch. It returns the request
// that resumes it.
func disconnect(notices *Notices, session *ctv1.CreateSessionResponse) *ctv1.WatchEventsRequest {
	last := notices.Await(session.GetSessionId(), commonv1.EventKind_EVENT_KIND_SESSION_OPENED)
	notices.Close()
	return &ctv1.WatchEventsRequest{CcfId: session.GetCcf().GetId(), SessionId: session.GetSessionId(), Since: last.GetTime()}
}

func noticesOf(c *CDN, session *ctv1.CreateSessionResponse) *Notices {
	c.r.Helper()
	return c.Notices(&ctv1.WatchEventsRequest{CcfId: session.GetCcf().GetId(), SessionId: session.GetSessionId()})
}

func wantEnd(notices *Notices, session string, by commonv1.Initiator) *commonv1.Event {
	notices.r.Helper()
	e := notices.Await(session, commonv1.EventKind_EVENT_KIND_SESSION_ENDED)
	if e.GetInitiator() != by || string(e.GetPlatformData()) != "dialog 7" {
		notices.r.Errorf("want an end by %s with the platform's data, got %v", by, e)
	}
	return e
}

func terminationByCCF(r *Run) {
	const by, reason = commonv1.Initiator_INITIATOR_CCF, "maintenance"
	c, film := warmFilm(r)
	session := askByCt(c, film, &ctv1.CreateSessionRequest{Mode: Streaming, PlatformData: []byte("dialog 7")})
	id, connected, resume := session.GetSessionId(), noticesOf(c, session), disconnect(noticesOf(c, session), session)
	v := playReported(c, session.GetUrl())
	r.Begin()
	_, err := managev1.NewSessionServiceClient(c.ManagerDoor).EndSession(r.Context(), &managev1.EndSessionRequest{SessionId: id, Reason: reason})
	r.Must(err)
	told := wantEnd(connected, id, by)
	deleteByCt(c, id)
	r.Step(IPTV, UE, "termination request")
	r.End()
	v.Stopped()
	if late := wantEnd(c.Notices(resume), id, by); told.GetReason() != reason || late.GetNumber() != told.GetNumber() {
		r.Errorf("one watcher was told %v, and one who resumed %v", told, late)
	}
}

// A CDF ends a session that lies unused, which takes a CDN that waits less than five minutes.
func terminationByCDF(r *Run) {
	c := r.Start(Options{Env: []string{"SPANCAST_SESSION_TIMEOUT=1s"}})
	file := c.Noise(1000)
	c.Warm(file, 1)
	r.Begin()
	session := askByCt(c, file, &ctv1.CreateSessionRequest{Mode: Download, PlatformData: []byte("dialog 7")})
	id, resume := session.GetSessionId(), disconnect(noticesOf(c, session), session)
	r.Await("CCF -> CDNCF: Ys Report SESSION_ENDED")
	wantEnd(c.Notices(resume), id, commonv1.Initiator_INITIATOR_CDF)
	deleteByCt(c, id)
	r.Step(IPTV, UE, "termination request")
	r.End()
	if got := c.Fetch(http.MethodGet, session.GetUrl(), ""); got.Status != http.StatusNotFound {
		r.Errorf("the session's URL still gives %d", got.Status)
	}
}
