package pacer

import (
	"net"
	"net/netip"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
)

func TestARouteThatRefusesGSOGetsSinglePackets(t *testing.T) {
	p, socket, packets := New(Config{}), newSocket(t), steady(60, 0, ms)
	if !socket.gso {
		t.Skip("this kernel has no UDP GSO")
	}
	// The kernel will not segment without checksums.
	_ = socket.raw.Control(func(fd uintptr) { _ = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_NO_CHECK, 1) })
	viewer, to := listen(t)
	s := start(p, StreamConfig{Socket: socket, Tracks: []Track{{To: to}}}, script(packets, nil))
	playOut(s)
	wantPackets(t, viewer, packets, 0)
	if s.tracks[0].segmented || p.Stats().Dropped > 0 {
		t.Errorf("GSO is still on, or packets were dropped: %+v", p.Stats())
	}
}

func TestASocketOnEveryAddressSendsFromTheOneNamed(t *testing.T) {
	onLoopbackOnly := net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) (err error) {
		_ = raw.Control(func(fd uintptr) { err = unix.BindToDevice(int(fd), "lo") })
		return err
	}}
	conn, err := onLoopbackOnly.ListenPacket(t.Context(), "udp", ":0")
	if err != nil {
		t.Skipf("cannot keep a socket to the loopback device: %v", err)
	}
	defer conn.Close()
	socket, from, packets := socketOn(t, conn.(*net.UDPConn)), netip.MustParseAddr("127.0.0.5"), steady(8, 0, 0)
	viewer, to := listen(t)
	playOut(start(New(Config{}), StreamConfig{Socket: socket, Sender: Sender{From: from}, Tracks: []Track{{To: to}}}, script(packets, nil)))
	if got := wantPackets(t, viewer, packets, 0); got.Addr() != from || !socket.Reaches(to.Addr()) {
		t.Errorf("RTP came from %v", got)
	}
	if err := socket.Send(Sender{From: from}, to, []byte("report")); err != nil {
		t.Fatal(err)
	}
	if _, got, err := viewer.ReadFromUDPAddrPort(make([]byte, 8)); got.Addr() != from {
		t.Errorf("a single datagram came from %v: %v", got, err)
	}
}
