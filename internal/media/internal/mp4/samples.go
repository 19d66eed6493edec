package mp4

import (
	"github.com/spancast/spancast/internal/media/index"
	"github.com/spancast/spancast/internal/media/internal/source"
)

// soundPreroll is how much sound is kept from before an edit's start. An AAC frame overlaps
// the one before, and encoders prime with up to three.
const soundPreroll = second / 2

// sample is one frame. Its times are in the track's ticks.
type sample struct {
	offset, size   int64
	decode, length int64
	lag            int64 // from decoding to showing
	key            bool
}

func tooManySamples() error {
	return source.Refuse("The film has more than %d frames.", index.MaxUnits)
}

// eachSample visits t's samples in decode order, until visit returns an error.
func (m *movie) eachSample(t *track, visit func(sample) error) error {
	elapsed, err := m.tableSamples(t, visit)
	if err != nil || !m.fragmented {
		return err
	}
	g := fragments{reader: newReader(m.file), defaults: m.defaults, track: t, visit: visit, decode: elapsed, previous: elapsed}
	return g.walk()
}

// survey is what must be known about all of a track's samples before the first is indexed.
type survey struct {
	// first is the first sample that the edit needs, and firstKey the first key frame from there
	// on. Each has no size when there is none.
	first, firstKey sample
	// shown is set when some sample falls within the edit.
	shown bool
	// lead is how far decoding must run ahead so that no frame is shown before it is decoded.
	// It is the compositionToDTSShift of a cslg box, which files seldom have.
	lead     int64
	earliest micros // when the first frame is shown
}

// surveyTrack checks every sample of t, and fills in t.survey.
func (m *movie) surveyTrack(t *track) error {
	v := &t.survey
	v.earliest = forever
	needed := t.edit.delay
	if !t.Video {
		needed -= soundPreroll
	}
	return m.eachSample(t, func(s sample) error {
		if err := m.checkSample(t, s); err != nil || s.size == 0 {
			return err
		}
		shown, key := t.at(s.decode+s.lag), s.key || !t.Video
		if v.first.size == 0 || key && t.edit.from > 0 && shown <= needed {
			v.first, v.firstKey = s, sample{}
		}
		if key && v.firstKey.size == 0 {
			v.firstKey = s
		}
		v.shown = v.shown || shown < t.edit.end && t.at(s.decode+s.lag+s.length) >= t.edit.delay
		v.lead = max(v.lead, -s.lag)
		v.earliest = min(v.earliest, max(shown, t.edit.delay))
		return nil
	})
}

func (m *movie) checkSample(t *track, s sample) error {
	// Each sample is charged at least a byte, so a small file cannot ask for a lot of work.
	m.claimed += max(s.size, 1)
	m.samples++
	switch size := m.file.Size(); {
	case s.offset < 0 || s.offset > size-s.size:
		return source.Refuse("The file is truncated or damaged: a frame of track %d lies beyond its end at byte %d.", t.number, size)
	case m.claimed > size:
		return source.Refuse("The sample tables claim more data than the file's %d bytes.", size)
	case m.samples > index.MaxUnits:
		return tooManySamples()
	case !inRange(uint64(s.decode), t.timescale):
		return source.Refuse("Track %d has a time that is out of range.", t.number)
	}
	return m.stopped(m.samples)
}

// stopped looks at the context now and then. One table entry can stand for millions of
// samples, so reads alone do not look often enough.
func (m *movie) stopped(step int64) error {
	if step%4096 != 0 {
		return nil
	}
	return m.file.Err()
}
