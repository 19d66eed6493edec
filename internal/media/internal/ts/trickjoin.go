package ts

import (
	"maps"
	"slices"
	"time"

	"github.com/spancast/spancast/internal/media/index"
)

const (
	// sdtPID has the one table outside the PMT that most films repeat (ETSI EN 300 468 §5.1.3).
	sdtPID = 0x11
	// maxSDTSearch, in packets, keeps a seek fast in a film that has none.
	maxSDTSearch = 1 << 20 / packetSize
	// maxOtherPIDs bounds the packets that a join adds for PIDs outside the programme.
	maxOtherPIDs = 64
)

// TrickJoin makes the packets that flag a break before a stretch of the file that is sent as it
// is (ISO/IEC 13818-1 §2.4.3.5). It must first see the start of that stretch.
type TrickJoin struct {
	programme *TrickProgramme
	// awaited are the PIDs that have not been seen.
	awaited []uint16
	// others are those that have, and are not the programme's.
	others []uint16
	seen   int
	// restart is a PES packet that goes before the video, if that needs one.
	restart []byte
	// before holds the counter that each PID's first packet follows on from.
	before   map[uint16]byte
	clock    ticks
	hasClock bool
	hasVideo bool
}

// NewTrickJoin starts a join.
func NewTrickJoin(g *TrickProgramme) *TrickJoin {
	awaited := append(g.streamPIDs(), patPID, g.pmtPID, g.clockPID())
	awaited = slices.DeleteFunc(awaited, func(pid uint16) bool { return pid == nullPID })
	return &TrickJoin{programme: g, awaited: awaited, before: map[uint16]byte{}}
}

// See takes a packet that is due some time after the join, and reports whether more are wanted.
func (j *TrickJoin) See(raw []byte, after time.Duration) (more bool) {
	var p packet
	p.parse(0, raw)
	j.seen++
	switch _, known := j.before[p.pid]; {
	case known || p.pid == nullPID:
	case slices.Contains(j.awaited, p.pid):
		j.awaited = slices.DeleteFunc(j.awaited, func(pid uint16) bool { return pid == p.pid })
		j.before[p.pid] = counterBefore(raw)
	case len(j.others) < maxOtherPIDs:
		j.others, j.before[p.pid] = append(j.others, p.pid), counterBefore(raw)
	}
	if p.pid == j.programme.videoPID && len(p.payload) > 0 && !j.hasVideo {
		j.restart, j.hasVideo = restartBefore(&p, j.programme.video().Codec), true
	}
	if p.pid == j.programme.pcrPID && p.hasPCR && !j.hasClock {
		j.clock, j.hasClock = p.pcr-ticksIn(after), true
	}
	_, hasSDT := j.before[sdtPID]
	return len(j.awaited) > 0 || !j.hasClock && j.programme.pcrPID != nullPID || !hasSDT && j.seen < maxSDTSearch
}

// restartBefore returns a PES packet that ends the H.265 sequence before the picture that p starts.
// A decoder then counts pictures afresh from a CRA picture, and drops those that refer to some
// before it (ITU-T H.265 §8.1.3). It has the picture's time stamps, since ffmpeg takes it for the
// start of that picture.
func restartBefore(p *packet, codec index.Codec) []byte {
	const endOfSequence = "\x00\x00\x00\x01\x48\x01"
	h, ok := parsePES(p.payload)
	if codec != index.H265 || !p.starts || p.scrambled || !ok || h.scrambled || h.size+len(endOfSequence) > TrickPayload {
		return nil
	}
	pes := append(slices.Clone(p.payload[:h.size]), endOfSequence...)
	be.PutUint16(pes[4:], uint16(len(pes)-6))
	return pes
}

// counterBefore allows for the counter's standing still in a packet with no payload.
func counterBefore(raw []byte) byte { return (raw[3] - raw[3]>>4&1) & 0x0f }

// Packets returns what goes before the stretch. tables, which may be empty, are among them unchanged.
func (j *TrickJoin) Packets(tables []byte) (out []byte) {
	g := j.programme
	var p packet
	last := uint16(nullPID)
	for raw := range slices.Chunk(tables, packetSize) {
		if p.parse(0, raw); p.pid != last {
			out, last = appendBreak(out, p.pid, counterBefore(raw)), p.pid
		}
		out = append(out, raw...)
	}
	pids := slices.Concat([]uint16{patPID, g.pmtPID}, g.streamPIDs(), j.others)
	before := maps.Clone(j.before)
	if j.restart != nil {
		before[g.videoPID]--
	}
	// The flag must stay set on the PCR's PID up to the first new PCR, and the file's own packets do not have it.
	if pid := g.clockPID(); j.hasClock {
		out = appendClock(out, pid, before[pid], flagsBreak, j.clock)
	} else if pid != nullPID {
		pids = append(pids, pid)
	}
	for _, pid := range pids {
		out = appendBreak(out, pid, before[pid])
	}
	if j.restart != nil {
		w := TrickWriter{Programme: g}
		*w.counter(g.videoPID) = before[g.videoPID]
		out, _ = w.Video(out, j.restart, true, false)
	}
	return out
}
