package rig

import (
	"crypto/rand"
	"fmt"
	"net"
	"regexp"
	"strings"
	"time"

	"github.com/emiago/sipgo/sip"
)

// SIPEnv makes the iptv role take SIP from 127.0.0.1, on a free port.
var SIPEnv = []string{"SPANCAST_SIP_PEERS=127.0.0.1"}

// Call is the SCF's side of one SIP dialog, over UDP. It writes its messages by hand, and sends
// each once. It is not safe for concurrent use.
type Call struct {
	// Server is the HOST:PORT that requests go to. Seq is the last request's CSeq.
	Server string
	Seq    int
	// Contact is the URI in that header.
	Contact string
	// Session is the To tag, and URL the h-uri, that came last.
	Session, URL string

	socket  *net.UDPConn
	uri, id string
	// seen has the requests that have come, so that their retransmissions are passed over.
	seen map[string]bool
	// early is what came while something else was awaited.
	early []sip.Message
}

// NewCall returns a call for uri from the address from, which has sent nothing yet.
func NewCall(from, server, uri string) (*Call, error) {
	socket, err := net.ListenUDP("udp", &net.UDPAddr{IP: net.ParseIP(from)})
	if err != nil {
		return nil, err
	}
	return &Call{Server: server, Contact: "sip:scf@" + socket.LocalAddr().String(), socket: socket, uri: uri, id: rand.Text(), seen: map[string]bool{}}, nil
}

// Close frees the call's port.
func (c *Call) Close() { _ = c.socket.Close() }

// StreamOffer is the SDP of a UE at an IPv4 address that wants a stream.
func StreamOffer(ue string) string {
	return offer(ue, "iptv_rtsp") + "m=video 5004 RTP/AVP 96\r\na=rtpmap:96 H264/90000\r\na=recvonly\r\n"
}

// DownloadOffer is StreamOffer for a download.
func DownloadOffer(ue string) string { return offer(ue, "iptv_http") }

func offer(ue, format string) string {
	return fmt.Sprintf("v=0\r\no=- 1 1 IN IP4 %s\r\ns=-\r\nc=IN IP4 %[1]s\r\nt=0 0\r\nm=application 9 TCP %s\r\na=setup:active\r\na=connection:new\r\n", ue, format)
}

// Request returns the text of the call's next request, on a new branch. headers are whole lines.
func (c *Call) Request(method, sdp string, headers ...string) string {
	to := "<" + c.uri + ">"
	if c.Session != "" {
		to += ";tag=" + c.Session
	}
	if method != "ACK" {
		c.Seq++
	}
	if sdp != "" {
		headers = append(headers, "Content-Type: application/sdp")
	}
	return strings.Join(append([]string{
		method + " " + c.uri + " SIP/2.0", fmt.Sprintf("Via: SIP/2.0/UDP %s;branch=%s;rport", c.socket.LocalAddr(), sip.GenerateBranch()),
		"Max-Forwards: 70", "From: <sip:viewer@ims.test>;tag=scf", "To: " + to, "Call-ID: " + c.id, fmt.Sprintf("CSeq: %d %s", c.Seq, method),
		"Contact: <" + c.Contact + ">", fmt.Sprint("Content-Length: ", len(sdp)),
	}, headers...), "\r\n") + "\r\n\r\n" + sdp
}

// Write sends one datagram.
func (c *Call) Write(text string) error {
	server, err := net.ResolveUDPAddr("udp", c.Server)
	if err == nil {
		_, err = c.socket.WriteTo([]byte(text), server)
	}
	return err
}

// Response waits for a final response to a request.
func (c *Call) Response(request string) (*sip.Response, error) {
	r, err := await(c, func(r *sip.Response) bool {
		return !r.IsProvisional() && strings.Contains(request, r.Via().Params.GetOr("branch", "")) && strings.Contains(request, "CSeq: "+r.CSeq().Value())
	})
	if err == nil && r.IsSuccess() && r.CSeq().MethodName == sip.INVITE {
		c.Session, c.URL = r.To().Params.GetOr("tag", ""), URLIn(string(r.Body()))
	}
	return r, err
}

// AwaitTrying waits for a provisional response to the last request, after which that may be cancelled.
func (c *Call) AwaitTrying() error {
	_, err := await(c, func(r *sip.Response) bool { return r.IsProvisional() && int(r.CSeq().SeqNo) == c.Seq })
	return err
}

// Expect waits for the CDN's next request, which must have that method.
func (c *Call) Expect(method string) (*sip.Request, error) {
	r, err := await(c, func(r *sip.Request) bool { return !c.seen[r.Via().Value()] })
	if err != nil {
		return nil, err
	}
	if c.seen[r.Via().Value()] = true; string(r.Method) != method {
		return nil, fmt.Errorf("want %s, got:\n%s", method, r)
	}
	if r.IsInvite() {
		c.URL = URLIn(string(r.Body()))
	}
	return r, nil
}

// Answer responds to one of the CDN's requests.
func (c *Call) Answer(request *sip.Request, status int, sdp string) error {
	r := sip.NewResponseFromRequest(request, status, "Answered", []byte(sdp))
	if sdp != "" {
		r.AppendHeader(sip.NewHeader("Content-Type", "application/sdp"))
	}
	// The ACK of a refusal has the INVITE's Via, so Expect passes over it.
	to, err := net.ResolveUDPAddr("udp", request.Source())
	if err == nil {
		_, err = c.socket.WriteTo([]byte(r.String()), to)
	}
	return err
}

// Unread returns the requests that have come and were not expected, leaving out retransmissions.
func (c *Call) Unread() (requests []*sip.Request) {
	for _, m := range c.early {
		if r, ok := m.(*sip.Request); ok && !c.seen[r.Via().Value()] {
			requests = append(requests, r)
		}
	}
	return requests
}

func await[M sip.Message](c *Call, wanted func(M) bool) (none M, err error) {
	if err := c.socket.SetReadDeadline(time.Now().Add(Patience)); err != nil {
		return none, err
	}
	datagram := make([]byte, 1<<16)
	for i := 0; ; i++ {
		if i == len(c.early) {
			n, err := c.socket.Read(datagram)
			if err != nil {
				return none, err
			}
			m, err := sip.ParseMessage(datagram[:n])
			if err != nil {
				return none, fmt.Errorf("%w in:\n%s", err, datagram[:n])
			}
			c.early = append(c.early, m)
		}
		if m, ok := c.early[i].(M); ok && wanted(m) {
			c.early = append(c.early[:i], c.early[i+1:]...)
			return m, nil
		}
	}
}

var hURI = regexp.MustCompile(`h-uri=(\S+)`)

// URLIn returns the URL that an SDP gives, if any.
func URLIn(sdp string) string {
	if found := hURI.FindStringSubmatch(sdp); found != nil {
		return found[1]
	}
	return ""
}
