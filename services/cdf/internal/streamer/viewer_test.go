package streamer

import (
	"bufio"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/bluenviron/gortsplib/v5/pkg/base"
	"github.com/bluenviron/gortsplib/v5/pkg/headers"
	"github.com/pion/rtcp"
	"github.com/pion/rtp"
)

// viewer is a client that shows what is on the wire. Channels 0 and 1 are the first track's RTP
// and RTCP, and 2 and 3 the second's, on UDP too.
type viewer struct {
	t       testing.TB
	cdf     *cdf
	tcp     bool
	from    netip.Addr
	conn    net.Conn
	in      *bufio.Reader
	cseq    int
	session string
	tracks  []headers.Transport
	sockets []*net.UDPConn
	// frames are those that came before a reply and have not been looked at.
	frames []base.InterleavedFrame
}

func (c *cdf) dial(tcp bool) *viewer {
	v := &viewer{t: c.t, cdf: c, tcp: tcp, from: c.bind}
	v.reconnect()
	return v
}

// overBoth runs a test with media on UDP, and again interleaved.
func overBoth(t *testing.T, test func(t *testing.T, tcp bool)) {
	t.Parallel()
	for name, tcp := range map[string]bool{"UDP": false, "TCP": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, tcp)
		})
	}
}

func (v *viewer) reconnect() {
	if v.conn != nil {
		_ = v.conn.Close()
	}
	dialer := net.Dialer{LocalAddr: net.TCPAddrFromAddrPort(netip.AddrPortFrom(v.from, 0))}
	conn := must(dialer.Dial("tcp", v.cdf.address.String()))
	v.t.Cleanup(func() { _ = conn.Close() })
	v.conn, v.in = conn, bufio.NewReader(conn)
}

// ask sends a request for the film's URL and a suffix.
func (v *viewer) ask(method, suffix string, lines ...string) *base.Response {
	v.t.Helper()
	v.cseq++
	head := []string{method + " " + v.cdf.url + suffix + " RTSP/1.0", fmt.Sprint("CSeq: ", v.cseq)}
	if v.session != "" {
		head = append(head, "Session: "+v.session)
	}
	must(v.conn.Write([]byte(strings.Join(slices.Concat(head, lines), "\r\n") + "\r\n\r\n")))
	for v.readFrame() {
	}
	var res base.Response
	if err := res.Unmarshal(v.in); err != nil || res.Header["CSeq"][0] != fmt.Sprint(v.cseq) {
		v.t.Fatalf("%s was answered with %v: %v", method, res, err)
	}
	return &res
}

func (v *viewer) want(status base.StatusCode, method, suffix string, lines ...string) *base.Response {
	v.t.Helper()
	res := v.ask(method, suffix, lines...)
	if res.StatusCode != status {
		v.t.Fatalf("%s %s %q: want %d, got\n%s", method, suffix, lines, status, res)
	}
	return res
}

func (v *viewer) readFrame() bool {
	v.t.Helper()
	_ = v.conn.SetReadDeadline(time.Now().Add(patience))
	first, err := v.in.Peek(1)
	if err != nil {
		v.t.Fatalf("read the connection: %v", err)
	}
	if first[0] != '$' {
		return false
	}
	var frame base.InterleavedFrame
	must(0, frame.Unmarshal(v.in))
	v.frames = append(v.frames, frame)
	return true
}

func (v *viewer) listen(ip netip.Addr) []*net.UDPConn {
	first, second, err := ListenPair(ip, 0)
	if err != nil {
		v.t.Fatal(err)
	}
	_ = first.SetReadBuffer(4 << 20)
	v.t.Cleanup(func() { _, _ = first.Close(), second.Close() })
	return []*net.UDPConn{first, second}
}

// setup sets the next track up.
func (v *viewer) setup() *viewer {
	v.t.Helper()
	n := len(v.tracks)
	transport := fmt.Sprintf("Transport: RTP/AVP/TCP;unicast;interleaved=%d-%d", 2*n, 2*n+1)
	if !v.tcp {
		v.sockets = append(v.sockets, v.listen(v.from)...)
		transport = fmt.Sprintf("Transport: RTP/AVP;unicast;client_port=%d-%d", portOf(v.sockets[2*n]), portOf(v.sockets[2*n+1]))
	}
	res := v.want(200, "SETUP", fmt.Sprint("/trackID=", n), transport)
	var session headers.Session
	var answer headers.Transport
	must(0, errors.Join(session.Unmarshal(res.Header["Session"]), answer.Unmarshal(res.Header["Transport"])))
	v.session, v.tracks = session.Session, append(v.tracks, answer)
	return v
}

// granted is what the reply to a PLAY says.
type granted struct {
	start, end time.Duration
	tracks     headers.RTPInfo
}

func (v *viewer) play(lines ...string) granted {
	v.t.Helper()
	res := v.want(200, "PLAY", "", lines...)
	var g granted
	var r headers.Range
	must(0, errors.Join(r.Unmarshal(res.Header["Range"]), g.tracks.Unmarshal(res.Header["RTP-Info"])))
	npt := r.Value.(*headers.RangeNPT)
	if g.start = npt.Start.Round(time.Microsecond); npt.End != nil {
		g.end = npt.End.Round(time.Microsecond)
	}
	return g
}

func (v *viewer) receive(channel int) []byte {
	v.t.Helper()
	if !v.tcp {
		datagram, ok := readUDP(v.sockets[channel], patience)
		if !ok {
			v.t.Fatalf("nothing came on channel %d", channel)
		}
		return datagram
	}
	for i := 0; ; i++ {
		if i == len(v.frames) && !v.readFrame() {
			v.t.Fatal("a reply came with no request")
		}
		if frame := v.frames[i]; frame.Channel == channel {
			v.frames = slices.Delete(v.frames, i, i+1)
			return frame.Payload
		}
	}
}

func readUDP(socket *net.UDPConn, wait time.Duration) (datagram []byte, ok bool) {
	datagram = make([]byte, 2048)
	_ = socket.SetReadDeadline(time.Now().Add(wait))
	n, err := socket.Read(datagram)
	if err != nil && !errors.Is(err, os.ErrDeadlineExceeded) {
		panic(err)
	}
	return datagram[:n], err == nil
}

func (v *viewer) rtp(track int) *rtp.Packet {
	v.t.Helper()
	var p rtp.Packet
	must(0, p.Unmarshal(v.receive(2*track)))
	return &p
}

// report returns the next sender report, and whether a BYE came with it.
func (v *viewer) report(track int) (report *rtcp.SenderReport, bye bool) {
	v.t.Helper()
	var compound rtcp.CompoundPacket // which insists on a report first, and a CNAME
	must(0, compound.Unmarshal(v.receive(2*track+1)))
	_, bye = compound[len(compound)-1].(*rtcp.Goodbye)
	return compound[0].(*rtcp.SenderReport), bye
}

func (v *viewer) awaitBye() *rtcp.SenderReport {
	v.t.Helper()
	for {
		if report, bye := v.report(0); bye {
			return report
		}
	}
}

// rest returns the first track's packets that have come and not been looked at. The stream must
// have stopped. It waits a moment, in which any packet sent in error would show.
func (v *viewer) rest() (packets []*rtp.Packet) {
	v.t.Helper()
	const moment = 100 * time.Millisecond
	add := func(datagram []byte) {
		packets = append(packets, new(rtp.Packet))
		must(0, packets[len(packets)-1].Unmarshal(datagram))
	}
	if !v.tcp {
		for datagram, ok := readUDP(v.sockets[0], moment); ok; datagram, ok = readUDP(v.sockets[0], moment) {
			add(datagram)
		}
		return packets
	}
	time.Sleep(moment)
	v.ask("OPTIONS", "")
	for slices.ContainsFunc(v.frames, func(f base.InterleavedFrame) bool { return f.Channel == 0 }) {
		add(v.receive(0))
	}
	return packets
}

// sendTo sends a datagram to the server's RTP or RTCP port.
func (v *viewer) sendTo(kind portKind, from *net.UDPConn, datagram []byte) {
	must(from.WriteToUDPAddrPort(datagram, netip.AddrPortFrom(v.cdf.address.Addr(), uint16(v.tracks[0].ServerPorts[kind]))))
}

func receiverReport(sources ...uint32) []byte {
	report := rtcp.ReceiverReport{SSRC: 7}
	for _, ssrc := range sources {
		report.Reports = append(report.Reports, rtcp.ReceptionReport{SSRC: ssrc})
	}
	return must(report.Marshal())
}
