package ts

import (
	"bytes"
	"slices"

	"github.com/spancast/spancast/internal/media/index"
)

// programme is what a PMT says (ISO/IEC 13818-1 §2.4.4.8).
type programme struct {
	number uint16
	pcrPID uint16
	tracks []index.Track
}

// video returns the first video track. Its PID is nullPID when there is none.
func (g *programme) video() index.Track {
	if i := slices.IndexFunc(g.tracks, func(t index.Track) bool { return t.Video }); i >= 0 {
		return g.tracks[i]
	}
	return index.Track{PID: nullPID}
}

// guide follows the PAT and the PMT of one programme: the first whose PMT is seen, and after
// that the same for as long as the PAT lists it. Joined files may differ in every PID.
type guide struct {
	programme programme
	// tables holds the packets of the PAT and the PMT that programme came from.
	tables []byte
	// listed holds the PMT PID of each programme of the PAT, by number.
	listed map[uint16]uint16

	pat        assembler
	pmts       map[uint16]*assembler // by PID
	isPMT      [nullPID + 1]bool     // spares most packets a look in pmts
	patPackets []byte
	lastPAT    []byte
	lastPMT    []byte
}

func newGuide() *guide {
	return &guide{listed: map[uint16]uint16{}, pmts: map[uint16]*assembler{}}
}

// feed reports whether p changed the programme.
func (g *guide) feed(p *packet) (changed bool) {
	switch {
	case p.pid == patPID:
		g.pat.feed(p, g.readPAT)
	case g.isPMT[p.pid]:
		g.pmts[p.pid].feed(p, func(section, packets []byte) {
			changed = g.readPMT(section, packets) || changed
		})
	}
	return changed
}

// readPAT takes only a PAT's first section, which has room for 253 programmes.
func (g *guide) readPAT(section, packets []byte) {
	const patTable = 0
	if section[0] != patTable || section[6] != 0 || bytes.Equal(section, g.lastPAT) {
		return
	}
	g.lastPAT, g.patPackets = append(g.lastPAT[:0], section...), append(g.patPackets[:0], packets...)
	for pid := range g.pmts {
		g.isPMT[pid] = false
	}
	clear(g.pmts)
	clear(g.listed)
	for entry := section[8 : len(section)-4]; len(entry) >= 4; entry = entry[4:] {
		// Number zero points to the network table.
		if number, pid := be.Uint16(entry), be.Uint16(entry[2:])&0x1fff; number != 0 && pid != nullPID {
			g.listed[number], g.pmts[pid], g.isPMT[pid] = pid, new(assembler), true
		}
	}
}

func (g *guide) readPMT(section, packets []byte) (changed bool) {
	const pmtTable = 2
	if section[0] != pmtTable || len(section) < 16 || bytes.Equal(section, g.lastPMT) {
		return false
	}
	next := programme{number: be.Uint16(section[3:]), pcrPID: be.Uint16(section[8:]) & 0x1fff}
	_, listed := g.listed[next.number]
	_, staying := g.listed[g.programme.number]
	if !listed || staying && next.number != g.programme.number {
		return false
	}
	info, rest := cutLoop(section[10 : len(section)-4])
	for len(rest) >= 5 {
		kind, pid := rest[0], be.Uint16(rest[1:])&0x1fff
		var descriptors []byte
		descriptors, rest = cutLoop(rest[3:])
		next.tracks = append(next.tracks, describe(kind, pid, info, descriptors))
	}
	if len(next.tracks) == 0 {
		return false
	}
	g.lastPMT = append(g.lastPMT[:0], section...)
	changed = next.pcrPID != g.programme.pcrPID || !slices.EqualFunc(next.tracks, g.programme.tracks, sameStream)
	g.programme, g.tables = next, slices.Concat(g.patPackets, packets)
	return changed
}

func sameStream(a, b index.Track) bool { return a.PID == b.PID && a.Codec == b.Codec }

// cutLoop splits off the descriptors that follow a 12-bit length.
func cutLoop(b []byte) (loop, rest []byte) {
	end := min(2+int(be.Uint16(b)&0xfff), len(b))
	return b[2:end], b[end:]
}
