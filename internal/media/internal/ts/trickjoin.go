package ts

import (
	"slices"
	"time"
)

// TrickJoin makes the packets that flag a break before a stretch of the file that is sent as it
// is (ISO/IEC 13818-1 §2.4.3.5). It must first see the start of that stretch.
type TrickJoin struct {
	programme *TrickProgramme
	// awaited are the PIDs that have not been seen.
	awaited []uint16
	// before holds the counter that each PID's first packet follows on from.
	before   map[uint16]byte
	clock    ticks
	hasClock bool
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
	if slices.Contains(j.awaited, p.pid) {
		j.awaited = slices.DeleteFunc(j.awaited, func(pid uint16) bool { return pid == p.pid })
		j.before[p.pid] = counterBefore(raw)
	}
	if p.pid == j.programme.pcrPID && p.hasPCR && !j.hasClock {
		j.clock, j.hasClock = p.pcr-ticksIn(after), true
	}
	return len(j.awaited) > 0 || !j.hasClock && j.programme.pcrPID != nullPID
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
	pids := append([]uint16{patPID, g.pmtPID}, g.streamPIDs()...)
	// The flag must stay set on the PCR's PID up to the first new PCR, and the file's own packets do not have it.
	if pid := g.clockPID(); j.hasClock {
		out = appendClock(out, pid, j.before[pid], flagsBreak, j.clock)
	} else if pid != nullPID {
		pids = append(pids, pid)
	}
	for _, pid := range pids {
		out = appendBreak(out, pid, j.before[pid])
	}
	return out
}
