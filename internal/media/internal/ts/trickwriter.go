package ts

import (
	"slices"
	"time"
)

// The flags of an adaptation field (ISO/IEC 13818-1 §2.4.3.4).
const (
	flagsBreak    = 0x80
	flagsKeyFrame = 0x40
	flagsClock    = 0x10
)

// TrickPayload is the most that one packet carries.
const TrickPayload = packetSize - 4

// TrickProgramme is the programme that a film starts with. It never changes, so it may be shared.
type TrickProgramme struct {
	programme
	pat, pmt []byte // each a pointer field and a section
	pmtPID   uint16
	videoPID uint16
}

// ReadTrickProgramme reads the packets of index.Film.Tables. It returns nil if they give no programme.
func ReadTrickProgramme(tables []byte) *TrickProgramme {
	g := newGuide()
	var p packet
	for ; len(tables) >= packetSize; tables = tables[packetSize:] {
		if p.parse(0, tables[:packetSize]); g.feed(&p) {
			return &TrickProgramme{
				programme: g.programme,
				pat:       append([]byte{0}, g.lastPAT...),
				pmt:       append([]byte{0}, g.lastPMT...),
				pmtPID:    g.listed[g.programme.number],
				videoPID:  g.programme.video().PID,
			}
		}
	}
	return nil
}

// HasVideo reports whether the programme lists a video stream.
func (g *TrickProgramme) HasVideo() bool { return g.videoPID != nullPID }

// TablesSize returns the size of what TrickWriter.Tables appends.
func (g *TrickProgramme) TablesSize() int {
	return ((len(g.pat)+TrickPayload-1)/TrickPayload + (len(g.pmt)+TrickPayload-1)/TrickPayload) * packetSize
}

// clockPID is the PCR's PID. A programme that has none still gets a PCR, on its video.
func (g *TrickProgramme) clockPID() uint16 {
	if g.pcrPID == nullPID {
		return g.videoPID
	}
	return g.pcrPID
}

// streamPIDs lists the elementary streams but for the one that has the PCR.
func (g *TrickProgramme) streamPIDs() (pids []uint16) {
	for _, t := range g.tracks {
		if t.PID != g.clockPID() && t.PID != nullPID && !slices.Contains(pids, t.PID) {
			pids = append(pids, t.PID)
		}
	}
	return pids
}

// TrickWriter makes a stream of a programme's video alone, under the programme's own tables, so
// that a receiver has nothing to tune again. A copy goes on independently.
type TrickWriter struct {
	Programme *TrickProgramme
	// The continuity counters last used, of the PAT, the PMT, the video and any other PID.
	counters [4]byte
}

func (w *TrickWriter) counter(pid uint16) *byte {
	g := w.Programme
	return &w.counters[slices.Index([]uint16{patPID, g.pmtPID, g.videoPID, pid}, pid)]
}

// Open appends the first packets of the stream: the tables and a PCR. If it follows another
// stream, each PID starts with a discontinuity_indicator.
func (w *TrickWriter) Open(out []byte, now time.Duration, follows bool) []byte {
	g := w.Programme
	if !follows {
		return w.Clock(w.Tables(out), now)
	}
	out = appendBreak(appendBreak(out, patPID, 0), g.pmtPID, 0)
	out = appendClock(w.Tables(out), g.clockPID(), *w.counter(g.clockPID()), flagsBreak, ticksIn(now))
	for _, pid := range g.streamPIDs() {
		out = appendBreak(out, pid, *w.counter(pid))
	}
	return out
}

// Tables appends the PAT and the PMT.
func (w *TrickWriter) Tables(out []byte) []byte {
	return w.section(w.section(out, patPID, w.Programme.pat), w.Programme.pmtPID, w.Programme.pmt)
}

func (w *TrickWriter) section(out []byte, pid uint16, section []byte) []byte {
	for at := 0; at < len(section); at += TrickPayload {
		part := section[at:min(at+TrickPayload, len(section))]
		out = appendStuffing(append(w.header(out, pid, at == 0, false), part...), TrickPayload-len(part))
	}
	return out
}

// Clock appends a packet that holds only a PCR.
func (w *TrickWriter) Clock(out []byte, now time.Duration) []byte {
	pid := w.Programme.clockPID()
	return appendClock(out, pid, *w.counter(pid), 0, ticksIn(now))
}

// Video appends a packet with as much of a PES packet as fits, and returns how much that was.
func (w *TrickWriter) Video(out, pes []byte, starts, key bool) (_ []byte, taken int) {
	var flags byte
	if taken = min(len(pes), TrickPayload); starts && key {
		taken, flags = min(taken, TrickPayload-2), flagsKeyFrame
	}
	room := TrickPayload - taken
	if out = w.header(out, w.Programme.videoPID, starts, room > 0); room > 0 {
		out = append(out, byte(room-1))
	}
	if room > 1 {
		out = appendStuffing(append(out, flags), room-2)
	}
	return append(out, pes[:taken]...), taken
}

// header starts a packet that has a payload.
func (w *TrickWriter) header(out []byte, pid uint16, starts, hasField bool) []byte {
	counter := w.counter(pid)
	*counter = (*counter + 1) & 0x0f
	control := 0x10 | *counter
	if hasField {
		control |= 0x20
	}
	if starts {
		pid |= 0x4000
	}
	return append(out, syncByte, byte(pid>>8), byte(pid), control)
}

// appendField appends a packet with no payload. It repeats the counter of the packet before it.
func appendField(out []byte, pid uint16, counter byte, field ...byte) []byte {
	out = append(out, syncByte, byte(pid>>8), byte(pid), 0x20|counter&0x0f, TrickPayload-1)
	return appendStuffing(append(out, field...), TrickPayload-1-len(field))
}

func appendBreak(out []byte, pid uint16, counter byte) []byte {
	return appendField(out, pid, counter, flagsBreak)
}

func appendClock(out []byte, pid uint16, counter, flags byte, now ticks) []byte {
	now = (now%cycle + cycle) % cycle
	var field [8]byte
	be.PutUint64(field[:], uint64(flags|flagsClock)<<48|uint64(now/ticksPerStamp)<<15|0x3f<<9|uint64(now%ticksPerStamp))
	return appendField(out, pid, counter, field[1:]...)
}

func appendStuffing(out []byte, n int) []byte {
	for range n {
		out = append(out, 0xff)
	}
	return out
}

func ticksIn(d time.Duration) ticks { return ticks(d.Microseconds()) * (ticksPerSecond / 1e6) }
