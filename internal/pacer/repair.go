package pacer

import (
	"context"
	"encoding/binary"
	"slices"
	"sync"
)

const (
	// A track earns one repair for every repairShare packets, and saves up to maxRepairs. A viewer
	// who asks for everything again thus takes a quarter more than was admitted, and no more.
	repairShare = 4
	maxRepairs  = 128
)

// Repair is a retransmission stream (RFC 4588), beside its track on the same ports.
type Repair struct {
	PayloadType uint8
	SSRC        uint32
	// Sequence is where its count of packets starts.
	Sequence uint16
}

// repairing is the state of a track's Repair. It belongs to the caller of Resend.
type repairing struct {
	sent uint16
	// paidUntil is the count of the track's packets that has been spent on repairs.
	paidUntil int64
}

var spareChunks = sync.Pool{New: func() any { return NewChunk() }}

// Resend sends packets of a track again, if they have left lately and since the last Load. It
// reads the source, so it may wait. Calls must not overlap each other or Close.
func (s *Stream) Resend(ctx context.Context, track int, lost []uint16) {
	w := s.wheel
	w.mu.Lock()
	t, h := s.tracks[track], s.history
	w.mu.Unlock()
	if h == nil || t.Repair == (Repair{}) {
		return
	}
	state := &s.repairs[track]
	state.paidUntil = max(state.paidUntil, t.packets-maxRepairs*repairShare)
	age := func(sequence uint16) int { return int(int16(t.Sequence - sequence)) }
	lost = slices.DeleteFunc(slices.Clone(lost), func(sequence uint16) bool { return age(sequence) <= 0 })
	slices.SortFunc(lost, func(a, b uint16) int { return age(b) - age(a) })

	r := replay{chunk: spareChunks.Get().(*Chunk), history: h, track: track}
	defer spareChunks.Put(r.chunk)
	var repaired uint64
	for _, sequence := range slices.Compact(lost) {
		// The first packets are repaired on credit, since a film starts with its largest frame.
		if state.paidUntil >= max(t.packets, maxRepairs*repairShare) {
			break
		}
		if original := r.packet(ctx, sequence); original != nil {
			state.paidUntil += repairShare
			if s.socket.sendOn(t.route, t.Repair.wrap(original, state.sent)) == nil {
				state.sent++
				repaired++
			}
		}
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.batch.stats.Repaired += repaired
}

// wrap returns the stream's nth packet, which carries original (RFC 4588 §4).
func (r Repair) wrap(original []byte, n uint16) []byte {
	const marker = 0x80
	packet := slices.Concat(original[:HeaderSize], original[2:4], original[HeaderSize:])
	packet[1] = packet[1]&marker | r.PayloadType
	binary.BigEndian.PutUint16(packet[2:], r.Sequence+n)
	binary.BigEndian.PutUint32(packet[8:], r.SSRC)
	return packet
}

// replay makes packets again, for sequence numbers that rise.
type replay struct {
	chunk   *Chunk
	history *history
	track   int

	from   Forker // the mark that source was forked from
	source Source
	tracks []Track
	fills  int
}

// packet returns nil for one that cannot be made.
func (r *replay) packet(ctx context.Context, sequence uint16) []byte {
	m, ok := r.history.find(r.track, sequence)
	if !ok {
		return nil
	}
	if m.source != r.from {
		r.from, r.source, r.tracks, r.fills = m.source, m.source.Fork(), slices.Clone(m.tracks), 0
		r.chunk.Reset()
	}
	for {
		for _, p := range r.chunk.packets {
			if wire := p.in(r.chunk.memory); int(p.Track) == r.track && binary.BigEndian.Uint16(wire[2:]) == sequence {
				return wire
			}
		}
		if r.chunk.err != nil || r.fills == markEvery {
			return nil
		}
		r.fills++
		_ = r.chunk.fill(ctx, r.source) // the chunk keeps the error
		r.chunk.stamp(r.tracks)
	}
}
