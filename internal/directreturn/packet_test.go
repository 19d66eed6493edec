package directreturn

import (
	"bytes"
	"math"
	"net/netip"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/spancast/spancast/internal/testtool"
)

var (
	viewer4, virtual4 = netip.MustParseAddr("198.51.100.2"), netip.MustParseAddr("192.0.2.2")
	viewer6, virtual6 = netip.MustParseAddr("2001:db8:2::2"), netip.MustParseAddr("2001:db8:1::80")
	families          = [][2]netip.Addr{{viewer4, virtual4}, {viewer6, virtual6}}
)

func newSegment(from, to uint16, acknowledged uint32, flags byte) segment {
	s := be.AppendUint32(be.AppendUint32(be.AppendUint16(be.AppendUint16(nil, from), to), 0), acknowledged)
	return append(s, 5<<4, flags, 0, 0, 0, 0, 0, 0)
}

// tooLarge is a router's message about a segment from a port.
func tooLarge(from netip.Addr, port uint16, to netip.Addr) []byte {
	header := []byte{3, 4, 0, 0, 0, 0, 5, 0}
	if from.Is6() {
		header = []byte{2, 0, 0, 0, 0, 0, 5, 0}
	}
	return Packet{Source: from, Payload: newSegment(port, 1, 0, flagACK)}.appendIP(header, to)
}

func TestTheSumIsThatOfRFC1071(t *testing.T) {
	if got := sum(0, []byte{0x00, 0x01, 0xf2, 0x03, 0xf4, 0xf5, 0xf6, 0xf7}); got != 0xddf2 {
		t.Errorf("the sum of its example is %#x", got)
	}
}

func TestAChecksumIsCompletedButNotRepaired(t *testing.T) {
	testtool.Property(t, func(t *rapid.T) {
		ends := rapid.SampledFrom(families).Draw(t, "ends")
		s := append(newSegment(1, 2, 3, flagACK), rapid.SliceOfN(rapid.Byte(), 1, 99).Draw(t, "data")...)
		pseudo := slices.Concat(ends[0].AsSlice(), ends[1].AsSlice(), []byte{0, protocolTCP, 0, byte(len(s))})
		be.PutUint16(s[16:], sum(0, pseudo))
		if !s.settleChecksum(ends[0], ends[1]) || sum(0, append(pseudo, s...)) != math.MaxUint16 || !s.settleChecksum(ends[0], ends[1]) {
			t.Fatalf("the checksum of %x is not whole", s)
		}
		s[rapid.IntRange(tcpHeader, len(s)-1).Draw(t, "place")] ^= 1 << rapid.IntRange(0, 7).Draw(t, "bit")
		if be.Uint16(s[16:]) != sum(0, pseudo) && s.settleChecksum(ends[0], ends[1]) {
			t.Fatalf("the damaged %x passed", s)
		}
	})
}

func TestOnlyMessagesAboutOurOwnSegmentsHaveAPort(t *testing.T) {
	testtool.Property(t, func(t *rapid.T) {
		ends, want := rapid.SampledFrom(families).Draw(t, "ends"), rapid.Uint16().Draw(t, "port")
		message := tooLarge(ends[1], want, ends[0])
		cut := rapid.IntRange(0, len(message)).Draw(t, "cut")
		port, ok := Packet{ends[0], message[:cut], true}.port(ends[1])
		if ok != (cut >= len(message)-tcpHeader+2) || ok && port != want {
			t.Fatalf("%x gave %d, %v", message[:cut], port, ok)
		}
		if _, ok := (Packet{ends[0], message, true}).port(ends[1].Next()); ok {
			t.Fatal("a message about another address has a port")
		}
	})
}

func FuzzPacket(f *testing.F) {
	for _, ends := range families {
		f.Add(ends[0].AsSlice(), []byte(newSegment(1, 2, 3, flagSYN)), false)
		f.Add(ends[0].AsSlice(), tooLarge(ends[1], 2, ends[0]), true)
	}
	f.Fuzz(func(t *testing.T, source, payload []byte, icmp bool) {
		p := Packet{Payload: payload, ICMP: icmp}
		p.Source, _ = netip.AddrFromSlice(source)
		for _, virtual := range []netip.Addr{virtual4, virtual6} {
			if _, ok := p.port(virtual); !ok {
				continue
			}
			new(Progress).Note(p, time.Now())
			whole := p.appendIP(nil, virtual)
			if !bytes.HasSuffix(whole, slices.Concat(source, virtual.AsSlice(), payload)) || virtual.Is4() && sum(0, whole[:ipv4Header]) != math.MaxUint16 {
				t.Errorf("the packet is %x", whole)
			}
		}
	})
}

func TestProgressCountsEachByteOnce(t *testing.T) {
	var p Progress
	now := time.Unix(100, 0)
	note := func(port uint16, acknowledged uint32, flags byte) {
		p.Note(Packet{Source: viewer4, Payload: newSegment(port, 2, acknowledged, flags)}, now)
	}
	want := func(bytes uint64, open int) {
		t.Helper()
		if p.Acknowledged() != bytes || p.Open(now, MaxSilence) != open {
			t.Errorf("got %d bytes and %d connections, want %d and %d", p.Acknowledged(), p.Open(now, MaxSilence), bytes, open)
		}
	}
	note(1, 0, flagSYN)
	for _, acknowledged := range []uint32{math.MaxUint32 - 99, 400, 400, 100, 900} {
		note(1, acknowledged, flagACK)
		note(7, acknowledged, flagACK) // never opened
	}
	want(1000, 1)
	note(1, 950, flagACK|flagFIN)
	want(1050, 0)

	for port := range uint16(maxFollowed + 10) {
		note(port, 0, flagSYN)
	}
	if len(p.connections) != maxFollowed {
		t.Errorf("a flood left %d connections", len(p.connections))
	}
	now = now.Add(2 * openingSilence)
	if note(1, 0, flagSYN); len(p.connections) != 1 {
		t.Errorf("%d connections outlived their silence", len(p.connections))
	}
}
