package streamer

import (
	"net/netip"
	"testing"
	"time"

	"github.com/pion/rtcp"
)

func TestMediaFollowsAClientBehindANAT(t *testing.T) {
	t.Parallel()
	v := startCDF(t, countedFilm(t, time.Minute)).dial(false).setup()
	stranger := v.listen(another(t, "127.0.0.2"))
	v.sendTo(rtpPort, stranger[0], []byte("punch"))
	v.sendTo(rtcpPort, stranger[1], receiverReport(*v.tracks[0].SSRC))
	v.play()
	v.rtp(0)
	v.report(0)

	v.sockets = v.listen(loopback)
	v.sendTo(rtcpPort, v.sockets[1], receiverReport(*v.tracks[0].SSRC))
	v.sendTo(rtpPort, v.sockets[0], []byte("punch"))
	v.rtp(0)
	v.report(0)
	for _, socket := range stranger {
		if _, got := readUDP(socket, 10*time.Millisecond); got {
			t.Error("another address was sent media")
		}
	}
}

func TestIPv6(t *testing.T) {
	overBoth(t, func(t *testing.T, tcp bool) {
		v := startCDF(t, countedFilm(t, time.Second), func(c *cdf) { c.bind = another(t, "::1") }).dial(tcp).setup()
		v.first(v.play(), 0)
		v.report(0)
	})
}

func TestWhoseDatagramItIs(t *testing.T) {
	type datagram struct {
		kind  portKind
		port  uint16
		bytes []byte
		after time.Duration
	}
	punch := func(port uint16) datagram { return datagram{rtpPort, port, []byte{0xfe, 0xed}, 0} }
	report := func(port uint16, sources ...uint32) datagram {
		return datagram{rtcpPort, port, receiverReport(sources...), 0}
	}
	bye := append(receiverReport(), must((&rtcp.Goodbye{Sources: []uint32{7}}).Marshal())...)
	// Track 1 names ports 10 and 11, and track 2 ports 20 and 21.
	for name, c := range map[string]struct {
		twoSessions bool
		datagrams   []datagram
		want        [4]uint16
	}{
		"punches go to the tracks in order":    {false, []datagram{punch(70), report(71), punch(70), punch(80), report(81)}, [4]uint16{70, 71, 80, 81}},
		"a port that was heard stays":          {false, []datagram{punch(10), punch(20), punch(70)}, [4]uint16{10, 11, 20, 21}},
		"a late punch moves nothing":           {false, []datagram{{rtpPort, 70, nil, punchWindow + 1}}, [4]uint16{10, 11, 20, 21}},
		"a report moves its own track, always": {true, []datagram{report(21), {rtcpPort, 81, receiverReport(2), time.Hour}}, [4]uint16{10, 11, 20, 81}},
		"another stream's RTCP is no punch":    {false, []datagram{report(71, 3), {rtcpPort, 71, bye, 0}}, [4]uint16{10, 11, 20, 21}},
		"no guess between two sessions":        {true, []datagram{punch(70)}, [4]uint16{10, 11, 20, 21}},
		"the session that is left":             {true, []datagram{punch(10), punch(80)}, [4]uint16{10, 11, 80, 21}},
	} {
		var table peerTable
		now := time.Now()
		a := &peer{session: &session{client: loopback}, ssrc: 1, ports: [2]uint16{10, 11}}
		b := &peer{session: a.session, ssrc: 2, ports: [2]uint16{20, 21}}
		if c.twoSessions {
			b.session = &session{client: loopback}
		}
		table.add(a, now)
		table.add(b, now)
		for _, d := range c.datagrams {
			table.hear(d.kind, netip.AddrPortFrom(loopback, d.port), d.bytes, now.Add(d.after))
		}
		if got := [4]uint16{a.ports[0], a.ports[1], b.ports[0], b.ports[1]}; got != c.want {
			t.Errorf("%s: the ports are %v, want %v", name, got, c.want)
		}
	}
}

func FuzzDatagram(f *testing.F) {
	f.Add(receiverReport(1, 2))
	f.Add(make([]byte, 12))
	f.Fuzz(func(_ *testing.T, datagram []byte) {
		inspect(rtpPort, datagram)
		inspect(rtcpPort, datagram)
	})
}
