package callflow

import (
	"net/http"
	"net/netip"

	"github.com/bluenviron/gortsplib/v5/pkg/base"

	"github.com/spancast/spancast/integration/rig"
	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/role"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	cuv1 "github.com/spancast/spancast/pkg/api/cu/v1"
	managev1 "github.com/spancast/spancast/pkg/api/manage/v1"
)

func init() {
	Register("7.2.2.1", imsInitiation)
	Register("7.2.2.2", imsModificationByUE)
	Register("7.2.2.3", imsModificationByCDN)
	Register("7.2.2.4", imsModificationBySCF)
	Register("7.6.2", imsDownload)
	Register("7.7.3.1", imsTerminationByCCF)
	Register("7.7.3.2", imsTerminationByCDF)
	Register("7.7.3.3", func(r *Run) { imsTerminationByBye(r, imsByCCF) })
	Register("7.7.3.4", func(r *Run) { imsTerminationByBye(r) })
}

const imsByCCF = `Spancast-Terms: {"control": "CONTROL_PATH_CCF"}`

func imsOffer(c *CDN) string { return rig.StreamOffer(c.UE(1).GetIp()) }

// imsCall sets a stream's dialog up, for a film that its CDF has.
func imsCall(c *CDN, headers ...string) (*Call, *commonv1.Session) {
	c.r.Helper()
	film := c.Film()
	call := c.Call(film)
	c.Warm(film, 1)
	call.Send("INVITE", imsOffer(c), headers...)
	return call, call.Ack("")
}

func imsWantOver(c *CDN, call *Call) {
	c.r.Helper()
	if _, err := c.Cu.GetSession(c.r.Context(), &cuv1.GetSessionRequest{SessionId: call.Session}); fault.Of(err) != fault.UnknownSession {
		c.r.Errorf("want the session gone, got %v", err)
	}
}

func imsInitiation(r *Run) {
	c := r.IMS()
	film := c.Film()
	call := c.Call(film)
	c.Warm(film, 1)

	r.Begin()
	call.Send("INVITE", imsOffer(c))
	session := call.Ack("")
	r.End()

	if got := session.GetTerms().GetUe().GetIp(); got != c.UE(1).GetIp() {
		r.Errorf("the session is for %s, which is not the address in the SDP", got)
	}
	c.Play(call.URL)
}

func imsModificationByUE(r *Run) {
	c := r.IMS()
	call, _ := imsCall(c)
	old := c.Play(call.URL)
	moved := netip.MustParseAddr(c.UE(1).GetIp()).Next().String()

	r.Begin()
	call.Send("INVITE", rig.StreamOffer(moved), imsByCCF)
	session := call.Ack("")
	r.End()

	old.Stopped()
	if server := c.Play(call.URL).Server; server.Role != "CCF" || session.GetTerms().GetUe().GetIp() != moved {
		r.Errorf("the session of %s is controlled at %s", session.GetTerms().GetUe().GetIp(), server.ID)
	}
}

func imsModificationByCDN(r *Run) {
	c := r.IMS()
	call, session := imsCall(c)
	from := session.GetCdf().GetId()
	r.Bind("CDF1", c.Party(role.CDF, from))
	old := c.Play(call.URL)

	r.Begin()
	_, err := managev1.NewSessionServiceClient(c.ManagerDoor).MoveSession(r.Context(), &managev1.MoveSessionRequest{SessionId: call.Session})
	r.Must(err)
	call.Accept("INVITE", imsOffer(c))
	r.End()

	if old.Stopped(); c.Play(call.URL).Media().ID == from {
		r.Errorf("the media still comes from %s", from)
	}
}

func imsModificationBySCF(r *Run) {
	c := r.IMS()
	call, _ := imsCall(c)

	r.Begin()
	call.Send("INVITE", "", `Spancast-Terms: {"restrictions": {"no_seek_forward": true}}`)
	call.Ack(imsOffer(c))
	r.End()

	c.Play(call.URL).Send(base.Play, base.StatusForbidden, "Range", "npt=9-")
}

func imsDownload(r *Run) {
	c := r.IMS()
	file := c.Noise(100 << 10)
	call := c.Call(file)
	c.Warm(file, 1)

	r.Begin()
	call.Send("INVITE", rig.DownloadOffer(c.UE(1).GetIp()))
	call.Ack("")
	if got := c.Fetch(http.MethodGet, call.URL, ""); got.Body != file.Bytes {
		r.Errorf("the download gave %d, with %d bytes that are not the file's", got.Status, len(got.Body))
	}
}

func imsTerminationByCCF(r *Run) {
	c := r.IMS()
	call, _ := imsCall(c)
	viewer := c.Play(call.URL)

	r.Begin()
	_, err := managev1.NewSessionServiceClient(c.ManagerDoor).EndSession(r.Context(), &managev1.EndSessionRequest{SessionId: call.Session})
	r.Must(err)
	call.Accept("BYE", "")
	r.End()

	viewer.Stopped()
	imsWantOver(c, call)
}

func imsTerminationByCDF(r *Run) {
	c := r.Start(Options{Env: append([]string{"SPANCAST_SESSION_TIMEOUT=3s"}, rig.SIPEnv...)})
	film := c.Film()
	call := c.Call(film)
	c.Warm(film, 1)
	call.Send("INVITE", imsOffer(c))
	viewer := c.Play(call.URL) // which keeps the session in use
	call.Ack("")

	r.Begin()
	viewer.Send(base.Teardown, base.StatusOK)
	call.Accept("BYE", "")
	r.End()

	imsWantOver(c, call)
}

func imsTerminationByBye(r *Run, headers ...string) {
	c := r.IMS()
	call, _ := imsCall(c, headers...)
	viewer := c.Play(call.URL)

	r.Begin()
	call.Send("BYE", "")
	r.End()

	viewer.Stopped()
	imsWantOver(c, call)
}
