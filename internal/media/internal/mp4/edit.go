package mp4

import (
	"math"

	"github.com/spancast/spancast/internal/media/internal/source"
)

// micros is a time in microseconds on the movie's time line. A time.Duration is too short for
// the time stamps that a damaged file can hold.
type micros int64

const (
	second  micros = 1e6
	forever micros = math.MaxInt64
)

// toMicros rounds down, so that equal instants in different time scales stay equal.
func toMicros(ticks int64, timescale uint32) micros {
	scale := int64(timescale)
	seconds, rest := ticks/scale, ticks%scale
	if rest < 0 {
		seconds, rest = seconds-1, rest+scale
	}
	return micros(seconds)*second + micros(rest)*second/micros(scale)
}

// inRange reports whether ticks is safe to add to and to convert.
func inRange(ticks uint64, timescale uint32) bool {
	return ticks <= maxTicks && ticks/uint64(timescale) <= maxSeconds
}

// edit places a track on the movie's time line (ISO/IEC 14496-12 §8.6.6).
type edit struct {
	from       int64  // the first instant of the media that is shown, in the track's ticks
	delay, end micros // when that is, and when the showing stops
}

// at returns the time of an instant of t's media.
func (t *track) at(ticks int64) micros {
	return toMicros(ticks-t.edit.from, t.timescale) + t.edit.delay
}

// readEdits follows a delay and one stretch of media, which may be split over several edits.
// Cuts, repeats and changes of speed would need the frames to be coded again.
func (m *movie) readEdits(t *track) error {
	t.edit = edit{end: forever}
	elst, err := m.find(t.trak, "edts", "elst")
	if err != nil || !elst.present() {
		return err
	}
	f := m.fullBox(elst)
	count := f.u32()
	switch {
	case count > maxEdits:
		return source.Refuse("Track %d has more than %d edits.", t.number, maxEdits)
	case m.timescale == 0:
		return source.Refuse("The film has an edit list but no time scale.")
	}
	const normalSpeed = 1 << 16
	var elapsed uint64
	var started, cut, open bool
	for range count {
		length, from, speed := f.versioned(), f.versioned(), f.u32()
		empty := from == math.MaxUint64 || f.version != 1 && from == math.MaxUint32
		switch {
		case f.err != nil:
			return f.err
		case !inRange(length, m.timescale) || !inRange(elapsed+length, m.timescale) || !empty && !inRange(from, t.timescale):
			return elst.damaged("has a time that is out of range")
		}
		begin := toMicros(int64(elapsed), m.timescale)
		elapsed += length
		if empty {
			continue
		}
		if !started {
			started, t.edit.from, t.edit.delay = true, int64(from), begin
		}
		// Lengths are rounded to the movie's time scale, so a seam may be off by one tick of it.
		seam := t.at(int64(from)) - begin
		cut = cut || speed != normalSpeed || max(seam, -seam) > toMicros(1, m.timescale)+1
		open = length == 0
		t.edit.end = toMicros(int64(elapsed), m.timescale)
	}
	if cut {
		m.note(t, "has an edit list with cuts or changes of speed, and is streamed without them")
	}
	// A fragmented file's edit list is written before its length is known.
	if cut || open || m.fragmented {
		t.edit.end = forever
	}
	return f.err
}
