package pacer

import (
	"bytes"
	"context"
	"encoding/binary"
	"net"
	"net/netip"
	"runtime"
	"testing"
	"time"

	"github.com/pion/rtp"
	"pgregory.net/rapid"

	"github.com/spancast/spancast/internal/testtool"
)

func listen(tb testing.TB) (*net.UDPConn, netip.AddrPort) {
	conn, err := net.ListenUDP("udp", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(func() { _ = conn.Close() })
	_ = conn.SetReadBuffer(1 << 20)
	return conn, conn.LocalAddr().(*net.UDPAddr).AddrPort()
}

func socketOn(tb testing.TB, conn *net.UDPConn) *Socket {
	socket, err := NewSocket(conn)
	if err != nil {
		tb.Fatal(err)
	}
	return socket
}

func newSocket(tb testing.TB) *Socket {
	conn, _ := listen(tb)
	return socketOn(tb, conn)
}

// start has a stream served in its wheel's next step.
func start(p *Pacer, cfg StreamConfig, open Opener) *Stream {
	s := p.NewStream(context.Background(), cfg)
	s.Load(open)
	_, _ = s.Cue(context.Background(), 0)
	s.Start()
	return s
}

// playOut turns the wheel by hand, so that the streams' first bursts share a batch.
func playOut(streams ...*Stream) {
	for _, busy := streams[0].wheel.step(); busy; _, busy = streams[0].wheel.step() {
		time.Sleep(ms)
	}
	for _, s := range streams {
		s.Close()
	}
}

// wantPackets reads what a script sent on one track, and returns the sender's address.
func wantPackets(t interface{ Fatalf(string, ...any) }, conn *net.UDPConn, packets []Packet, track uint8) (from netip.AddrPort) {
	sequence, datagram := uint16(0), make([]byte, 1<<16)
	for i, p := range packets {
		if p.Track != track {
			continue
		}
		payload := make([]byte, p.Size)
		copy(payload, binary.LittleEndian.AppendUint32(nil, uint32(i)))
		want, _ := (&rtp.Packet{Header: rtp.Header{Version: 2, Marker: p.Marker, SequenceNumber: sequence}, Payload: payload}).Marshal()
		_ = conn.SetReadDeadline(time.Now().Add(30 * time.Second))
		n, sender, err := conn.ReadFromUDPAddrPort(datagram)
		if err != nil || !bytes.Equal(datagram[:n], want) {
			t.Fatalf("packet %d of %d bytes came as %d bytes, % x: %v", i, len(want), n, datagram[:16], err)
		}
		from, sequence = sender, sequence+1
	}
	return from
}

func TestTheSamePacketsArriveWithAndWithoutGSO(t *testing.T) {
	socket := newSocket(t)
	first, firstAddress := listen(t)
	second, secondAddress := listen(t)
	testtool.Property(t, func(t *rapid.T) {
		var packets []Packet
		for range rapid.IntRange(1, 12).Draw(t, "runs") {
			p := Packet{
				Size:   rapid.SampledFrom([]uint16{1, 300, 1316, MaxPayload}).Draw(t, "size"),
				Track:  rapid.Uint8Max(1).Draw(t, "track"),
				Marker: rapid.Bool().Draw(t, "marker"),
			}
			for range rapid.SampledFrom([]int{1, 2, 9, 70}).Draw(t, "length") {
				packets = append(packets, p)
			}
		}
		packets = packets[:min(len(packets), 100)] // what the smallest default receive buffer holds
		for _, disabled := range []bool{false, true} {
			cfg := StreamConfig{Socket: socket, Tracks: []Track{{To: firstAddress}, {To: secondAddress}}}
			playOut(start(New(Config{DisableGSO: disabled}), cfg, script(packets, nil)))
			wantPackets(t, first, packets, 0)
			wantPackets(t, second, packets, 1)
		}
	})
}

func TestOneViewersSendErrorLosesNoOthersPackets(t *testing.T) {
	p, socket, packets := New(Config{}), newSocket(t), steady(8, 0, 0)
	before, beforeAddress := listen(t)
	after, afterAddress := listen(t)
	var streams []*Stream
	for _, to := range []netip.AddrPort{beforeAddress, netip.AddrPortFrom(beforeAddress.Addr(), 0), afterAddress} {
		streams = append(streams, start(p, StreamConfig{Socket: socket, Tracks: []Track{{To: to}}}, script(packets, nil)))
	}
	playOut(streams...)
	wantPackets(t, before, packets, 0)
	wantPackets(t, after, packets, 0)
	if s := p.Stats(); s.Packets != 16 || s.Dropped != 8 {
		t.Errorf("the counts are %+v", s)
	}
}

func TestAClosedSocketDropsItsPackets(t *testing.T) {
	p, socket := New(Config{}), newSocket(t)
	_, to := listen(t)
	_ = socket.conn.Close()
	playOut(start(p, StreamConfig{Socket: socket, Tracks: []Track{{To: to}}}, script(steady(8, 0, 0), nil)))
	if s := p.Stats(); s.Packets != 0 || s.Dropped != 8 {
		t.Errorf("the counts are %+v", s)
	}
}

// endless returns a function that sends a burst of 8 packets for each of some streams, at once.
func endless(tb testing.TB, cfg Config, count int) (p *Pacer, round func()) {
	p, socket := New(cfg), newSocket(tb)
	sink, to := listen(tb)
	_ = sink.SetReadBuffer(0)
	p.wheels = p.wheels[:1]
	for range count {
		s := start(p, StreamConfig{Socket: socket, Tracks: []Track{{To: to, ClockRate: 90_000}}}, func(context.Context) Source {
			var due time.Duration
			return sourceFunc(func(c *Chunk) error {
				for ; c.HasRoom(); due += DefaultBurst / 8 {
					c.Add(Packet{Due: due, Shown: due, Size: 1316})
				}
				return nil
			})
		})
		tb.Cleanup(func() { s.Close() })
	}
	w := p.wheels[0]
	return p, func() {
		w.epoch = w.epoch.Add(-DefaultBurst)
		for w.step(); !w.due.empty(); {
			w.step()
		}
		runtime.Gosched()
	}
}

func TestSendingAllocatesNothing(t *testing.T) {
	p, round := endless(t, Config{}, 4)
	if n := testing.AllocsPerRun(500, round); n > 0 || p.Stats().Packets == 0 {
		t.Errorf("a round takes %v allocations; %+v", n, p.Stats())
	}
}

func BenchmarkSend(b *testing.B) {
	for name, cfg := range map[string]Config{"GSO": {}, "plain": {DisableGSO: true}} {
		b.Run(name, func(b *testing.B) {
			p, round := endless(b, cfg, 1000)
			for b.Loop() {
				round()
			}
			b.ReportMetric(float64(b.Elapsed())/float64(p.Stats().Packets), "ns/packet")
		})
	}
}
