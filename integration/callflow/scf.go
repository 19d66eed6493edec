package callflow

import (
	"cmp"
	"net"
	"strconv"
	"strings"
	"sync"

	"github.com/spancast/spancast/integration/rig"
	"github.com/spancast/spancast/internal/role"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	cuv1 "github.com/spancast/spancast/pkg/api/cu/v1"
)

// imsSites has, for each suite, the function that starts its CDN with SIP.
var imsSites sync.Map

// IMS returns a CDN that speaks SIP, with a cluster of two CDFs. It is not the one of Shared, since
// its watch of events would show in every other flow. A deployment must have this machine as a peer.
func (r *Run) IMS() *CDN {
	r.Helper()
	if r.suite.target.manager != "" {
		return r.Shared(1, 2)
	}
	open, _ := imsSites.LoadOrStore(r.suite, sync.OnceValues(func() (*site, error) {
		return start(r.suite.t, Options{Flags: []string{"--cdfs=2"}, Env: rig.SIPEnv})
	}))
	s, err := open.(func() (*site, error))()
	r.Must(err)
	return r.use(s)
}

// Call is the SCF in one SIP dialog. It records "SIP INVITE" and the like, and statuses as responses.
type Call struct {
	*rig.Call
	c *CDN
}

// Call returns a dialog for an asset, which has sent nothing yet. It skips the test if SIP is off.
func (c *CDN) Call(a Asset) *Call {
	c.r.Helper()
	var server string
	for _, m := range c.Members(role.IPTV, "") {
		server = cmp.Or(server, m.GetAddresses()["sip"])
	}
	if server == "" {
		c.r.Skip("this needs an iptv node with --sip-peers")
	}
	route, err := net.Dial("udp", server) // it sends nothing, and finds our address
	c.r.Must(err)
	defer route.Close()
	from, _, _ := net.SplitHostPort(route.LocalAddr().String())
	call, err := rig.NewCall(from, server, "sip:"+a.ID+"@"+cmp.Or(a.Host, "cdn.test"))
	c.r.Must(err)
	c.r.Cleanup(call.Close)
	return &Call{call, c}
}

// Send makes a request, and demands 200.
func (c *Call) Send(method, sdp string, headers ...string) {
	r := c.c.r
	r.Helper()
	request := c.Request(method, sdp, headers...)
	r.Step(SCF, IPTV, "SIP "+method)
	r.Must(c.Write(request))
	response, err := c.Response(request)
	if r.Must(err); !response.IsSuccess() {
		r.Fatalf("%s was refused:\n%s", method, response)
	}
	r.Reply(IPTV, SCF, strconv.Itoa(response.StatusCode))
}

// Ack sends an ACK, and returns the session once that has been noted in it.
func (c *Call) Ack(sdp string) (session *commonv1.Session) {
	r := c.c.r
	r.Helper()
	r.Step(SCF, IPTV, "SIP ACK")
	r.Must(c.Write(c.Request("ACK", sdp)))
	r.Until("the ACK was noted", func() bool {
		found, err := c.c.Cu.GetSession(r.Context(), &cuv1.GetSessionRequest{SessionId: c.Session})
		r.Must(err)
		session = found.GetSession()
		return !strings.Contains(string(session.GetTerms().GetPlatformData()), `"unacked"`)
	})
	return session
}

// Accept waits for a request from the CDN, and answers it with 200.
func (c *Call) Accept(method, sdp string) {
	r := c.c.r
	r.Helper()
	request, err := c.Expect(method)
	r.Must(err)
	r.Step(IPTV, SCF, "SIP "+method)
	r.Reply(SCF, IPTV, "200")
	if r.Must(c.Answer(request, 200, sdp)); request.IsInvite() {
		_, err = c.Expect("ACK")
		r.Must(err)
		r.Step(IPTV, SCF, "SIP ACK")
	}
}
