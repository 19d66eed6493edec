package ims

import (
	"net"
	"strings"
	"testing"

	"github.com/emiago/sipgo/sip"

	"github.com/spancast/spancast/internal/testtool"
)

func inviteWith(headers string) string {
	return strings.ReplaceAll(`INVITE sip:film@cdn.test SIP/2.0
Via: SIP/2.0/UDP scf.test:5070;branch=z9hG4bK1
From: "A viewer" <sip:ue@ims.test>;tag=ue
To: <sip:film@cdn.test>
Call-ID: call
CSeq: 1 INVITE
`+headers+"\n\n", "\n", "\r\n")
}

// byeFor returns the BYE that would end the dialog of an INVITE from the peer 192.0.2.1.
func byeFor(t *testing.T, invite string) *sip.Request {
	message, _ := sip.ParseMessage([]byte(invite))
	r, ok := message.(*sip.Request)
	if !ok || r.Via() == nil || r.CSeq() == nil || check(r) != nil {
		return nil
	}
	r.SetSource("192.0.2.1:40000")
	r.SetTransport(tcp)
	if _, err := readInvite(r); err != nil || newDialog(r, nil).admit() != nil {
		return nil
	}
	a := &agent{wire: &wire{address: "cdn.test:5060"}}
	testtool.Must(t, a.cfg.Peers.Set("192.0.2.0/24, 2001:db8::1"))
	d := decodeDialog(newDialog(r, nil).encode())
	d.Peer.Transport = udp
	a.wire.udp = idleSocket(t)
	bye, _ := a.request(sip.BYE, "id", d)
	if bye != nil && !a.cfg.Peers.hasAddress(bye.Destination()) {
		t.Fatalf("a BYE would go to %s", bye.Destination())
	}
	return bye
}

func idleSocket(t *testing.T) *net.UDPConn {
	socket, err := net.ListenUDP("udp", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
	testtool.Must(t, err)
	testtool.Must(t, socket.Close())
	return socket
}

var routes = []struct{ headers, to, has string }{
	{"Contact: <sip:ue@192.0.2.7:5080>", "UDP 192.0.2.7:5080", "BYE sip:ue@192.0.2.7:5080 SIP/2.0"},
	{"Contact: <sip:[2001:db8::1];transport=tcp>", "TCP [2001:db8::1]:5060", "Via: SIP/2.0/TCP cdn.test:5060;"},
	{"Contact: <sip:ue@198.51.100.1;transport=tcp>", "UDP 192.0.2.1:5070", "BYE sip:ue@198.51.100.1;transport=tcp SIP/2.0"},
	{"Contact: <sip:ue@192.0.2.7;maddr=198.51.100.1;transport=ws>", "UDP 192.0.2.7:5060", "To: <sip:ue@ims.test>;tag=ue"},
	{"Contact: <sip:ue.test>\nRecord-Route: <sip:192.0.2.8;lr>, <sip:p.test;lr>", "UDP 192.0.2.8:5060", "Route: <sip:192.0.2.8;lr>\r\nRoute: <sip:p.test;lr>"},
	{"Contact: <sip:192.0.2.7>\nRecord-Route: <sip:scf.test;lr>", "UDP 192.0.2.1:5070", "Route: <sip:scf.test;lr>"},
	{"Contact: <sip:ue.test>\nRecord-Route: <sip:192.0.2.8>", "UDP 192.0.2.8:5060", "Route: <sip:ue.test>"},
}

func TestARequestFollowsTheRouteOnlyToPeers(t *testing.T) {
	for _, route := range routes {
		bye := byeFor(t, inviteWith(route.headers))
		if to := bye.Transport() + " " + bye.Destination(); to != route.to || !strings.Contains(bye.String(), route.has) {
			t.Errorf("after %q this went to %s:\n%s", route.headers, to, bye)
		}
	}
}

func FuzzInvite(f *testing.F) {
	for _, route := range routes {
		f.Add(inviteWith(route.headers))
	}
	f.Add(inviteWith("m: <sip:a>;+sip.instance=\"<urn:x>\"\nSpancast-Terms: {\"qos\": {}}"))
	f.Fuzz(func(t *testing.T, invite string) {
		if bye := byeFor(t, invite); bye != nil && strings.Count(bye.String(), "\n") != len(bye.Headers())+2 {
			t.Fatalf("a line break got into %q", bye)
		}
	})
}

func TestPeersThatAreWrittenWronglyAreRefused(t *testing.T) {
	for text, cause := range map[string]string{
		"192.0.2.1,scf.test": "neither an address", "192.0.2.1:5060": "leave out any port", "192.0.2.1/8": "write 192.0.0.0/8 or 192.0.2.1",
	} {
		var peers Peers
		if testtool.WantError(t, peers.Set(text), cause); len(peers) > 0 {
			t.Errorf("%q left the peers %v", text, peers)
		}
	}
}
