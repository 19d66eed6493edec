package mp4

import (
	"github.com/spancast/spancast/internal/media/index"
	"github.com/spancast/spancast/internal/media/internal/source"
)

// table is a cursor over the entries of one box of a sample table, with a window of its own.
type table struct {
	fields
	left uint32
}

// tableBox opens the first of the named boxes that stbl has. An absent box reads as empty.
func (m *movie) tableBox(stbl box, names ...string) fields {
	for _, name := range names {
		if b, err := m.find(stbl, name); err != nil {
			return fields{err: err}
		} else if b.present() {
			return reader{m.file, m.file.Window(int(min(b.size()+8, windowSize)))}.fullBox(b)
		}
	}
	return fields{}
}

func newTable(f fields, entrySize int) table {
	t := table{fields: f}
	if f.box.present() {
		t.left = t.u32()
		t.expect(t.left, int64(entrySize)*8)
	}
	return t
}

// enter moves to the next entry, if there is one.
func (t *table) enter() bool {
	if t.left == 0 || t.err != nil {
		return false
	}
	t.left--
	return true
}

// runs reads an stts or ctts box, whose entries give one value to a run of samples.
type runs struct {
	table
	run, value uint32
}

func (r *runs) next() (value uint32, ok bool) {
	for r.run == 0 {
		if !r.enter() {
			return 0, false
		}
		r.run, r.value = r.u32(), r.u32()
	}
	r.run--
	return r.value, true
}

// sizes reads an stsz or stz2 box.
type sizes struct {
	fields
	count, fixed uint32
	bits         int
	pair         uint64 // the byte that holds two four-bit sizes
	odd          bool
}

func (m *movie) sampleSizes(stbl box) sizes {
	s := sizes{fields: m.tableBox(stbl, "stsz", "stz2"), bits: 32}
	if !s.box.present() {
		return s
	}
	s.fixed, s.count = s.u32(), s.u32()
	if s.box.kind.is("stz2") {
		s.fixed, s.bits = 0, int(s.fixed&0xff)
		if s.err == nil && s.bits != 4 && s.bits != 8 && s.bits != 16 {
			s.err = s.box.damaged("has sizes that are not of 4, 8 or 16 bits")
		}
	}
	if s.fixed == 0 {
		s.expect(s.count, int64(s.bits))
	}
	return s
}

func (s *sizes) next() int64 {
	switch {
	case s.fixed != 0:
		return int64(s.fixed)
	case s.bits > 4:
		return int64(s.uint(s.bits / 8))
	}
	if s.odd = !s.odd; s.odd {
		s.pair = s.uint(1)
		return int64(s.pair >> 4)
	}
	return int64(s.pair & 0xf)
}

// chunks places samples in the file, by an stsc box and an stco or co64 box.
type chunks struct {
	layout, offsets table
	offsetSize      int

	number, perChunk uint32 // the current chunk, from 1, and its number of samples
	left             uint32 // how many of them are still to come
	at               int64
	// The entry of layout that has been read ahead. Its first chunk is zero when there is none.
	nextFirst, nextPerChunk uint32
}

func (m *movie) sampleChunks(stbl box) chunks {
	offsets := m.tableBox(stbl, "stco", "co64")
	c := chunks{layout: newTable(m.tableBox(stbl, "stsc"), 12), offsetSize: 4}
	if offsets.box.kind.is("co64") {
		c.offsetSize = 8
	}
	c.offsets = newTable(offsets, c.offsetSize)
	c.readAhead()
	return c
}

func (c *chunks) readAhead() {
	if c.nextFirst = 0; !c.layout.enter() {
		return
	}
	c.nextFirst, c.nextPerChunk = c.layout.u32(), c.layout.u32()
	c.layout.skip(4) // the description, which describe has found to make no difference
	if c.layout.err == nil && (c.nextFirst <= c.number || c.number == 0 && c.nextFirst != 1) {
		c.layout.err = c.layout.box.damaged("lists its chunks out of order")
	}
}

func (c *chunks) next(size int64) (offset int64, ok bool) {
	for c.left == 0 {
		if !c.offsets.enter() {
			return 0, false
		}
		if c.number++; c.number == c.nextFirst {
			c.perChunk = c.nextPerChunk
			c.readAhead()
		}
		c.at, c.left = int64(c.offsets.uint(c.offsetSize)), c.perChunk
	}
	c.left--
	offset, c.at = c.at, c.at+size
	return offset, true
}

// syncs reads an stss box. Without one, every sample is a sync sample.
type syncs struct {
	table
	ahead uint32
}

// has must be asked about each sample in turn, counting from 1.
func (s *syncs) has(number uint32) bool {
	// Some muxers list a sample twice, which does no harm.
	for s.ahead < number && s.enter() {
		before := s.ahead
		if s.ahead = s.u32(); s.err == nil && s.ahead < before {
			s.err = s.box.damaged("lists its key frames out of order")
		}
	}
	return !s.box.present() || s.ahead == number
}

// tableSamples visits the samples that the moov box lists, and returns the time that they fill.
func (m *movie) tableSamples(t *track, visit func(sample) error) (elapsed int64, err error) {
	sizes, chunks := m.sampleSizes(t.stbl), m.sampleChunks(t.stbl)
	steps := runs{table: newTable(m.tableBox(t.stbl, "stts"), 8)}
	lags := runs{table: newTable(m.tableBox(t.stbl, "ctts"), 8)}
	keys := syncs{table: newTable(m.tableBox(t.stbl, "stss"), 4)}
	failure := func() error {
		return firstError(sizes.err, chunks.layout.err, chunks.offsets.err, steps.err, lags.err, keys.err)
	}
	disagree := func(about string) error {
		return firstError(failure(), source.Refuse("The tables of track %d disagree: it has %d samples, but another number of %s.", t.number, sizes.count, about))
	}
	if sizes.err == nil && sizes.count > index.MaxUnits {
		return 0, tooManySamples()
	}
	hasLags := lags.left > 0
	for n := range sizes.count {
		size := sizes.next()
		offset, placed := chunks.next(size)
		step, timed := steps.next()
		lag, lagged := lags.next()
		key := keys.has(n + 1)
		switch {
		case !placed:
			return 0, disagree("places in chunks")
		case !timed:
			return 0, disagree("decode times")
		case hasLags && !lagged:
			return 0, disagree("presentation times")
		}
		if err := failure(); err != nil {
			return 0, err
		}
		// A ctts of version 0 is unsigned by the standard, but QuickTime writes negative values in it.
		s := sample{offset: offset, size: size, decode: elapsed, length: int64(step), lag: int64(int32(lag)), key: key}
		if err := visit(s); err != nil {
			return 0, err
		}
		elapsed += s.length
	}
	if _, more := chunks.next(0); more {
		return 0, disagree("places in chunks")
	}
	if _, more := steps.next(); more {
		return 0, disagree("decode times")
	}
	if _, more := lags.next(); more {
		return 0, disagree("presentation times")
	}
	if keys.has(sizes.count + 1); keys.ahead > sizes.count {
		return 0, firstError(failure(), keys.box.damaged("lists a key frame beyond the last sample"))
	}
	return elapsed, failure()
}
