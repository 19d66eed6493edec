package pacer

import (
	"encoding/binary"
	"net/netip"
	"time"
)

// seekGap parts the last timestamp of one source from the first of the next.
const seekGap = 10 * time.Millisecond

// Track is one RTP stream of a Stream.
type Track struct {
	PayloadType uint8
	ClockRate   int
	SSRC        uint32
	// Sequence and Timestamp are where the count of packets and the RTP clock start.
	Sequence  uint16
	Timestamp uint32
	// To is where packets go on a Socket, and Channel where they go in a Tunnel.
	To      netip.AddrPort
	Channel uint8
	// Repair is the stream that repeats lost packets. Its zero value is none.
	Repair Repair
}

// Report is the state of a track at one instant.
type Report struct {
	// Sequence is the number of the next packet.
	Sequence  uint16
	Timestamp uint32
	// Packets and PayloadBytes count what was sent, and wrap as in a sender report.
	Packets, PayloadBytes uint32
}

// track is a Track in use: Sequence is the next packet's, and Timestamp is the RTP time of zero on
// the source's axis.
type track struct {
	// segmented is whether packets may be joined for GSO.
	segmented bool
	// inFrame is whether the last packet sent of the source had no marker.
	inFrame bool
	// message is where the track's latest message was put in its wheel's batch.
	message        int
	packets, bytes int64
	route          route
	Track
}

// ticks converts a time to the track's clock, modulo 2³². Whole seconds are scaled apart, since
// a day of nanoseconds times 90,000 is near the end of an int64.
func (t *Track) ticks(d time.Duration) uint32 {
	rate, seconds, rest := int64(t.ClockRate), int64(d/time.Second), int64(d%time.Second)
	if rest < 0 {
		seconds, rest = seconds-1, rest+1e9
	}
	return uint32(seconds*rate + (rest*rate+5e8)/1e9)
}

// rebase moves the track's clock to a new source, whose first packet is to follow the time that
// was reached on the axis of the old one.
func (t *Track) rebase(reached time.Duration, first *Packet) {
	t.Timestamp += t.ticks(reached+seekGap) - t.ticks(first.Due)
}

// stamp writes the RTP header (RFC 3550 §5.1).
func (t *Track) stamp(wire []byte, p *Packet) {
	const version2, marker = 0x80, 0x80
	header := (*[HeaderSize]byte)(wire)
	header[0], header[1] = version2, t.PayloadType
	if p.Marker {
		header[1] |= marker
	}
	binary.BigEndian.PutUint16(header[2:], t.Sequence)
	binary.BigEndian.PutUint32(header[4:], t.Timestamp+t.ticks(p.Shown))
	binary.BigEndian.PutUint32(header[8:], t.SSRC)
	t.Sequence++
}

func (t *track) report(at time.Duration) Report {
	return Report{
		Sequence:     t.Sequence,
		Timestamp:    t.Timestamp + t.ticks(at),
		Packets:      uint32(t.packets),
		PayloadBytes: uint32(t.bytes - t.packets*HeaderSize),
	}
}
