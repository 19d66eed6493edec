package mp4

import (
	"math/bits"

	"github.com/spancast/spancast/internal/media/index"
	"github.com/spancast/spancast/internal/media/internal/source"
)

// The flags of the boxes of a movie fragment (ISO/IEC 14496-12 §8.8).
const (
	tfhdBaseOffset  = 0x000001
	tfhdDescription = 0x000002
	tfhdLength      = 0x000008
	tfhdSize        = 0x000010
	tfhdFlags       = 0x000020
	tfhdIsEmpty     = 0x010000
	tfhdBaseIsMoof  = 0x020000

	trunOffset     = 0x001
	trunFirstFlags = 0x004
	trunLength     = 0x100
	trunSize       = 0x200
	trunFlags      = 0x400
	trunLag        = 0x800

	sampleIsNotSync = 0x00010000
	sampleDependsOn = 0x01000000
)

// sampleDefaults is what a trun box may leave unsaid.
type sampleDefaults struct{ length, size, flags uint32 }

func (m *movie) readDefaults(mvex box) error {
	w := m.children(mvex)
	for w.next() {
		if !w.box.kind.is("trex") {
			continue
		}
		f := m.fullBox(w.box)
		id := f.u32()
		f.skip(4)
		m.defaults[id] = sampleDefaults{length: f.u32(), size: f.u32(), flags: f.u32()}
		if f.err != nil {
			return f.err
		}
		if len(m.defaults) > maxTracks {
			return source.Refuse("The film has more than %d tracks.", maxTracks)
		}
	}
	return w.err
}

// fragments walks one track's samples through every moof box. Each track has its own walk, so
// memory stays flat even if one track's fragments all come after another's.
type fragments struct {
	reader
	defaults map[uint32]sampleDefaults
	track    *track
	visit    func(sample) error

	decode   int64 // of the next sample
	previous int64 // the decode time of the sample before
	rebase   int64 // added to tfdt times, once they have started over
	data     int64 // where the data of the last run ended
}

func (g *fragments) walk() error {
	top := g.top()
	movies := 0
	for top.next() {
		if top.box.kind.is("moov") {
			// The offsets and codec settings of a second recording would be read as the first's.
			if movies++; movies > 1 {
				return top.box.damaged("starts a second film in the same file")
			}
		}
		if !top.box.kind.is("moof") {
			continue
		}
		g.data = top.box.start
		w := g.children(top.box)
		for w.next() {
			if !w.box.kind.is("traf") {
				continue
			}
			if err := g.readTraf(top.box, w.box); err != nil {
				return err
			}
		}
		if w.err != nil {
			return w.err
		}
	}
	return top.err
}

// readTraf reads other tracks' fragments too, because the next one's data may start where theirs ends.
func (g *fragments) readTraf(moof, traf box) error {
	f := g.open(traf, "tfhd")
	id := f.u32()
	switch {
	case f.flags&tfhdBaseOffset != 0:
		g.data = int64(f.uint(8))
	case f.flags&tfhdBaseIsMoof != 0:
		g.data = moof.start
	}
	f.optional(tfhdDescription, 0)
	d := g.defaults[id]
	d = sampleDefaults{length: f.optional(tfhdLength, d.length), size: f.optional(tfhdSize, d.size), flags: f.optional(tfhdFlags, d.flags)}
	if f.err != nil {
		return f.err
	}
	ours, base := id == g.track.id, g.data
	if ours {
		if err := g.readDecodeTime(traf); err != nil {
			return err
		}
		if f.flags&tfhdIsEmpty != 0 {
			g.decode += int64(d.length)
		}
	}
	w := g.children(traf)
	for w.next() {
		if !w.box.kind.is("trun") {
			continue
		}
		if err := g.readRun(w.box, base, d, ours); err != nil {
			return err
		}
	}
	return w.err
}

func (g *fragments) readDecodeTime(traf box) error {
	tfdt, err := g.find(traf, "tfdt")
	if err != nil || !tfdt.present() {
		return err
	}
	f := g.fullBox(tfdt)
	stated := f.versioned()
	if !inRange(stated, g.track.timescale) || !inRange(uint64(g.decode), g.track.timescale) {
		return tfdt.damaged("has a time that is out of range")
	}
	// Time starts over where recordings were joined. The later one then follows the earlier.
	if int64(stated)+g.rebase < g.previous {
		g.rebase, g.track.restarts = g.decode-int64(stated), true
	}
	g.decode = int64(stated) + g.rebase
	return f.err
}

func (g *fragments) readRun(trun box, base int64, d sampleDefaults, ours bool) error {
	f := g.fullBox(trun)
	count := f.u32()
	if f.flags&trunOffset != 0 {
		g.data = base + int64(int32(f.u32()))
	}
	flags := f.optional(trunFirstFlags, d.flags)
	f.expect(count, 32*int64(bits.OnesCount32(f.flags&(trunLength|trunSize|trunFlags|trunLag))))
	switch {
	case f.err != nil:
		return f.err
	case !ours && f.flags&trunSize == 0:
		g.data += int64(count) * int64(d.size)
		return nil
	case count > index.MaxUnits:
		return tooManySamples()
	}
	for range count {
		s := sample{offset: g.data, decode: g.decode}
		s.length, s.size = int64(f.optional(trunLength, d.length)), int64(f.optional(trunSize, d.size))
		s.key = f.optional(trunFlags, flags)&(sampleIsNotSync|sampleDependsOn) == 0
		s.lag = int64(int32(f.optional(trunLag, 0)))
		if f.err != nil {
			return f.err
		}
		g.data, flags = g.data+s.size, d.flags
		if !ours {
			continue
		}
		if err := g.visit(s); err != nil {
			return err
		}
		g.previous, g.decode = g.decode, g.decode+s.length
	}
	return nil
}
