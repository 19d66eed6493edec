package system

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/emiago/sipgo/sip"

	"github.com/spancast/spancast/integration/rig"
)

var streamOffer = rig.StreamOffer("127.0.0.1")

// imsCDN is a CDN with the demo film, whose iptv role speaks SIP.
type imsCDN struct {
	cdn
	sip string
}

func startIMS(t *testing.T, flags ...string) imsCDN {
	t.Helper()
	c := imsCDN{cdn: startIn(t, t.TempDir(), rig.SIPEnv, append(flags, "--demo")...)}
	var status struct {
		Nodes []struct {
			Member struct{ Addresses struct{ SIP string } }
		}
	}
	check(t, json.Unmarshal([]byte(c.cli("status", "--json")), &status))
	for _, n := range status.Nodes {
		c.sip += n.Member.Addresses.SIP
	}
	return c
}

// replica adds a node of the iptv role, and returns its SIP address.
func (c imsCDN) replica(flags ...string) (*rig.Process, string) {
	c.t.Helper()
	p, at := startAlone(c.t, "iptv", rig.SIPEnv, append(flags, c.joining()...)...)
	return p, at["sip"]
}

// joining returns the flags of a node that is added to the CDN.
func (c cdn) joining() []string {
	return []string{"--certs", filepath.Join(c.Data, "certs"), "--etcd", c.Node("etcd-1").Client}
}

func (c cdn) stop(node string) {
	c.t.Helper()
	c.signal(node, syscall.SIGTERM)
	until(c.t, node+" has gone", func() bool { return syscall.Kill(c.Node(node).PID, 0) != nil })
}

func (c imsCDN) lives(session string) bool {
	c.t.Helper()
	reply, err := c.IPTV(c.t.Context(), http.MethodGet, "/v1/cu/sessions/"+session, "")
	check(c.t, err)
	return reply.Status != http.StatusNotFound
}

// call is a dialog whose methods fail the test on any error.
type call struct {
	*rig.Call
	t *testing.T
}

func (c imsCDN) call() call { return c.callFrom("127.0.0.1") }

func (c imsCDN) callFrom(from string) call {
	c.t.Helper()
	made, err := rig.NewCall(from, c.sip, "sip:demo@cdn.test")
	check(c.t, err)
	c.t.Cleanup(made.Close)
	return call{made, c.t}
}

func (c call) want(status int, request string) string {
	c.t.Helper()
	check(c.t, c.Write(request))
	return c.wantResponse(status, request)
}

func (c call) wantResponse(status int, request string) string {
	c.t.Helper()
	r, err := c.Response(request)
	if check(c.t, err); r.StatusCode != status {
		c.t.Fatalf("want %d, got:\n%s\nfor:\n%s", status, r, request)
	}
	return r.String()
}

func (c call) invite(sdp string, headers ...string) call {
	c.t.Helper()
	c.want(200, c.Request("INVITE", sdp, headers...))
	check(c.t, c.Write(c.Request("ACK", "")))
	return c
}

func (c call) answer(method string, status int, sdp string) *sip.Request {
	c.t.Helper()
	r, err := c.Expect(method)
	check(c.t, err)
	if check(c.t, c.Answer(r, status, sdp)); r.IsInvite() && status == 200 {
		_, err = c.Expect("ACK")
		check(c.t, err)
	}
	return r
}

// wantNoMore demands that the CDN has sent the call no request but those that were answered.
func (c call) wantNoMore() {
	c.t.Helper()
	c.want(481, c.Request("OPTIONS", ""))
	for _, r := range c.Unread() {
		c.t.Errorf("this came too:\n%s", r)
	}
}

func TestSIP(t *testing.T) {
	t.Parallel()
	shared := startIMS(t, "--cdfs=2")
	for name, test := range map[string]func(imsCDN){
		"sipp over UDP":                   func(c imsCDN) { c.testWithSipp("u1") },
		"sipp over TCP":                   func(c imsCDN) { c.testWithSipp("t1") },
		"strangers":                       imsCDN.testStrangers,
		"bad requests":                    imsCDN.testBadRequests,
		"changes":                         imsCDN.testChanges,
		"a peer that will not move":       imsCDN.testRefusedMove,
		"a new connection to the Contact": imsCDN.testDialling,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(imsCDN{cdn{shared.CDN, t}, shared.sip})
		})
	}
}

func (c imsCDN) testStrangers() {
	t := c.t
	stranger := c.callFrom("127.0.0.2")
	check(t, stranger.Write(stranger.Request("INVITE", streamOffer)))
	conn, err := (&net.Dialer{LocalAddr: &net.TCPAddr{IP: net.IPv4(127, 0, 0, 2)}}).Dial("tcp", c.sip)
	check(t, err)
	wantHangUp(t, conn)
	until(t, "both are counted", func() bool { return c.metric("iptv-1", "spancast_sip_strangers_total") == 2 })

	// A route that leads to a stranger is named in the BYE, which goes to the peer.
	peer := c.call()
	peer.Contact = stranger.Contact
	peer.invite(streamOffer, "Record-Route: <"+stranger.Contact+";lr>")
	c.cli("sessions", "end", peer.Session)
	wantIn(t, peer.answer("BYE", 200, "").String(), "BYE "+stranger.Contact+" ", "Route: <"+stranger.Contact+";lr>")
}

func wantHangUp(t *testing.T, conn net.Conn) {
	t.Helper()
	defer conn.Close()
	check(t, conn.SetDeadline(time.Now().Add(rig.Patience)))
	if got, err := io.ReadAll(conn); len(got) > 0 || err != nil && !errors.Is(err, syscall.ECONNRESET) {
		t.Errorf("want the connection closed, got %q and %v", got, err)
	}
}

func (c imsCDN) testBadRequests() {
	t := c.t
	c.ingestNoise("noise", 100)
	conn, err := net.Dial("tcp", c.sip)
	check(t, err)
	_, err = io.WriteString(conn, "GET / HTTP/1.1\r\n\r\n")
	check(t, err)
	wantHangUp(t, conn)
	for _, junk := range []string{"\x00\xff", "INVITE sip:demo@cdn.test SIP/2.0\r\nVia", "INVITE sip:demo@cdn.test SIP/2.0\r\n\r\n"} {
		check(t, c.call().Write(junk))
	}

	const more = "Max-Forwards: 70"
	for _, bad := range []struct {
		old, new string
		status   int
		says     string
	}{
		{"sip:demo@", "sip:missing@", 404, "UNKNOWN_ASSET"},
		{"sip:demo@", "sip:", 404, "must name the content"},
		{"sip:demo@", "sip:a%0d%0ab@", 400, "content_id"},
		{"sip:demo@", "sip:noise@", 488, "NOT_STREAMABLE"},
		{"sip:demo@cdn.test", "tel:123", 416, "sip: URI"},
		{" SIP/2.0\r\n", " SIP/3.0\r\n", 505, "only SIP/2.0"},
		{"INVITE", "UPDATE", 405, "Allow: INVITE"},
		{"INVITE", "CANCEL", 481, "no such INVITE"},
		{"INVITE", "BYE", 481, "UNKNOWN_SESSION"},
		{"1 INVITE", "1 BYE", 400, "CSeq"},
		{";tag=scf", "", 400, "From with a tag"},
		{"Contact:", "Subject:", 400, "needs a Contact"},
		{"application/sdp", "text/plain", 415, "Accept: application/sdp"},
		{"v=0", "???", 400, "the SDP is malformed"},
		{"iptv_rtsp", "iptv_ftps", 488, "m=application 9 TCP iptv_rtsp"},
		{more, "Require: precondition", 420, "Unsupported: precondition"},
		{more, "Record-Route: <sip:" + strings.Repeat("a", 4000) + ";lr>", 513, "may take 3968"},
		{more, `Spancast-Terms: {"service": "none"}`, 404, "UNKNOWN_SERVICE"},
		{more, `Spancast-Terms: {"contrl": 1}`, 400, "contrl"},
		{more, `Spancast-Terms: {"content_id": "other"}`, 400, "takes only"},
		{more, "Spancast-Terms: {}\r\nSpancast-Terms: {}", 400, "no more than one"},
	} {
		peer := c.call()
		wantIn(t, peer.want(bad.status, strings.ReplaceAll(peer.Request("INVITE", streamOffer), bad.old, bad.new)), bad.says)
	}

	// A session's id ends neither one that SIP did not open, nor that of another dialog.
	for _, id := range []string{c.open("demo", "STREAMING").ID, c.call().invite(streamOffer).Session} {
		other := c.call()
		other.Session = id
		if other.want(481, other.Request("BYE", "")); !c.lives(id) {
			t.Error("another dialog's BYE ended a session")
		}
	}
}

func (c imsCDN) testChanges() {
	t := c.t
	peer := c.call().invite(streamOffer, `Spancast-Terms: {"restrictions": {"no_seek_forward": true}}`)
	terms := func() string {
		return strings.ReplaceAll(c.iptv(200, "GET", "/v1/cu/sessions/"+peer.Session, ""), " ", "")
	}
	peer.invite(rig.StreamOffer("192.0.2.1"))
	wantIn(t, peer.want(488, peer.Request("INVITE", rig.DownloadOffer("192.0.2.9"))), "between streaming and download")
	wantIn(t, terms(), `"ip":"192.0.2.1"`, `"no_seek_forward":true`)

	// Without an offer, the answer comes in the ACK.
	wantIn(t, peer.want(200, peer.Request("INVITE", "")), "a=connection:existing", "h-uri="+peer.URL)
	check(t, peer.Write(peer.Request("ACK", rig.StreamOffer("192.0.2.2"))))
	until(t, "the answer is taken", func() bool { return strings.Contains(terms(), `"ip":"192.0.2.2"`) })

	if peer.invite(strings.Replace(streamOffer, "TCP", "TCP/TLS", 1)); !strings.HasPrefix(peer.URL, "rtsps://") {
		t.Errorf("an offer of TLS gave %s", peer.URL)
	}
	peer.Seq = 0
	wantIn(t, peer.want(500, peer.Request("BYE", "")), "CSeq")
}

func (c imsCDN) testRefusedMove() {
	t := c.t
	peer := c.call().invite(streamOffer)
	c.cli("sessions", "move", peer.Session)
	crossed, err := peer.Expect("INVITE")
	check(t, err)
	peer.want(491, peer.Request("INVITE", streamOffer))
	check(t, peer.Answer(crossed, 491, ""))
	if again := peer.answer("INVITE", 488, ""); again.CSeq().SeqNo <= crossed.CSeq().SeqNo {
		t.Errorf("the second try has the CSeq %d", again.CSeq().SeqNo)
	}
	if peer.answer("BYE", 200, ""); c.lives(peer.Session) {
		t.Error("the session lives on")
	}
}

func (c imsCDN) testDialling() {
	t := c.t
	listener, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	check(t, err)
	defer listener.Close()
	check(t, listener.SetDeadline(time.Now().Add(rig.Patience)))
	peer := c.call()
	peer.Contact = fmt.Sprintf("sip:%s;transport=tcp", listener.Addr())
	c.cli("sessions", "end", peer.invite(streamOffer).Session)
	conn, err := listener.Accept()
	check(t, err)
	defer conn.Close()
	line, err := bufio.NewReader(conn).ReadString('\n')
	check(t, err)
	wantIn(t, line, "BYE "+peer.Contact)
}

func TestSIPKeepsItsPromisesUnderFaults(t *testing.T) {
	t.Parallel()
	c := startIMS(t, "--processes", "--cdfs=2", "--max-sessions=3", "--reserve-percent=0")
	hasty, hastyAt := c.replica("--sip-ack-timeout=1s")
	c.testRetries(hastyAt)
	check(t, hasty.Stop())
	c.testCancel()
	c.testRestarts()
}

func (c imsCDN) awaitSessions(n float64) {
	c.t.Helper()
	until(c.t, fmt.Sprint(n, " sessions are open"), func() bool { return c.metric("c1-1", "spancast_sessions ")+c.metric("c1-2", "spancast_sessions ") == n })
}

// testRetries needs a replica that gives up on an ACK soon.
func (c imsCDN) testRetries(hasty string) {
	t := c.t
	// One INVITE is sent twice, and then on a new branch to another replica, which alone gets the ACK.
	retried := c.call()
	invite := retried.Request("INVITE", streamOffer)
	check(t, retried.Write(invite))
	retried.want(200, invite)
	first := retried.Session
	retried.wantResponse(200, invite) // it is repeated until the ACK comes
	check(t, retried.Write(retried.Request("ACK", "")))
	until(t, "the ACK is noted", func() bool {
		var found struct {
			Session struct {
				Terms struct {
					Data []byte `json:"platform_data"`
				}
			}
		}
		check(t, json.Unmarshal([]byte(c.iptv(200, "GET", "/v1/cu/sessions/"+first, "")), &found))
		return !strings.Contains(string(found.Session.Terms.Data), "unacked")
	})
	retried.Server, retried.Session, retried.Seq = hasty, "", 0
	if retried.want(200, retried.Request("INVITE", streamOffer)); retried.Session != first {
		t.Error("a retry opened another session")
	}

	silent := c.call()
	silent.Server = hasty
	silent.want(200, silent.Request("INVITE", streamOffer))
	if silent.answer("BYE", 200, ""); c.lives(silent.Session) || !c.lives(first) {
		t.Error("want only the session without any ACK ended")
	}
	retried.want(200, retried.Request("BYE", ""))
	c.awaitSessions(0)
	retried.wantNoMore()
}

func (c imsCDN) testCancel() {
	t := c.t
	cancel := func(peer call, invite string) {
		c.signal("cdncf-1", syscall.SIGSTOP) // so that the INVITE is still under way
		defer c.signal("cdncf-1", syscall.SIGCONT)
		check(t, peer.Write(invite))
		check(t, peer.AwaitTrying())
		peer.want(200, strings.ReplaceAll(invite, "INVITE", "CANCEL"))
		peer.wantResponse(487, invite)
	}
	cancelled := func(n float64) func() bool {
		return func() bool {
			got, _ := c.Metric(t.Context(), "iptv-1", `spancast_sip_requests_answered_total{method="INVITE",status="487"}`)
			return got == n
		}
	}
	peer := c.call()
	cancel(peer, peer.Request("INVITE", streamOffer))
	until(t, "the session was opened", cancelled(1))
	c.awaitSessions(0)

	peer = c.call().invite(streamOffer)
	cancel(peer, peer.Request("INVITE", streamOffer, `Spancast-Terms: {"control": "CONTROL_PATH_CCF"}`))
	until(t, "the session was changed", cancelled(2))
	until(t, "the change is taken back", func() bool {
		return strings.Contains(c.iptv(200, "GET", "/v1/cu/sessions/"+peer.Session, ""), peer.URL)
	})
	peer.want(200, peer.Request("BYE", ""))
	c.awaitSessions(0)
}

func (c imsCDN) testRestarts() {
	t := c.t
	var calls []call
	for {
		peer := c.call()
		invite := peer.Request("INVITE", streamOffer)
		check(t, peer.Write(invite))
		response, err := peer.Response(invite)
		if check(t, err); !response.IsSuccess() {
			wantIn(t, response.String(), "486 Busy Here", "FULL")
			break
		}
		check(t, peer.Write(peer.Request("ACK", "")))
		calls = append(calls, peer)
	}
	// An offer that a slow CDF takes too late holds a place, so not all six are sure to be had.
	if len(calls) < 4 || len(calls) > 6 {
		t.Fatalf("%d sessions filled six places", len(calls))
	}
	for _, spare := range calls[4:] {
		spare.want(200, spare.Request("BYE", ""))
	}

	// Of two replicas one sends the BYE. The other takes over, and does not send it again.
	second, secondAt := c.replica("--id=iptv-2")
	c.cli("sessions", "end", calls[0].Session)
	calls[0].answer("BYE", 200, "")
	c.stop("iptv-1")
	calls[1].Server = secondAt
	calls[1].invite(streamOffer)
	until(t, "iptv-2 leads", func() bool { return strings.Contains(second.Log(), "now sends") })

	// What happens while no replica runs is told afterwards.
	second.Kill()
	c.cli("sessions", "end", calls[1].Session)
	_, restarted := c.replica("--id=iptv-2")
	for _, peer := range calls {
		peer.Server = restarted
	}
	calls[1].answer("BYE", 200, "")
	calls[3].invite(streamOffer)

	// So is what happens while the watch is broken.
	c.stop("cdncf-1")
	c.cli("sessions", "end", calls[2].Session)
	startAlone(t, "cdncf", nil, c.joining()...)
	calls[2].answer("BYE", 200, "")

	// A CDF that is told to stop has its viewers moved.
	before := calls[3].URL
	watch(t, before)
	holder := slices.IndexFunc([]string{"c1-1", "c1-2"}, func(id string) bool { return strings.Contains(before, c.Node(id).RTSP) })
	c.signal(fmt.Sprint("c1-", holder+1), syscall.SIGTERM)
	if calls[3].answer("INVITE", 200, streamOffer); calls[3].URL == before {
		t.Errorf("the session is still at %s", before)
	}
	watch(t, calls[3].URL).Close()
	calls[3].want(200, calls[3].Request("BYE", ""))
	for _, peer := range calls {
		peer.wantNoMore()
	}
}
