package ts

import (
	"bytes"
	"cmp"

	"github.com/spancast/spancast/internal/media/index"
	"github.com/spancast/spancast/internal/media/internal/source"
)

// soundLane times the frames of a track by counting samples, for as long as the stamps agree.
// So within a run the frames follow each other with no gap, in bytes or in time.
type soundLane struct {
	*lane
	first soundHeader
	// misfits counts the frames that were lately left out, and fits those since the last of them.
	misfits, fits int
	// The next frame is due so many samples after anchor.
	anchor  ticks
	samples int64
}

func followSound(l *lane) {
	s := &soundLane{lane: l}
	splitter := &soundSplitter{parse: soundParser(l.track.Codec), emit: s.take}
	l.gatherer = gatherer{emit: splitter.feed}
	l.drain = func() error {
		splitter.reset()
		return nil
	}
}

func sampleTime(samples int64, rate int) ticks {
	return ticks(scale(samples, int64(ticksPerSecond), int64(rate)))
}

func (s *soundLane) take(f soundFrame) error {
	if why := s.misfit(&f.soundHeader); why != "" {
		if s.misfits, s.fits = s.misfits+1, 0; s.misfits > maxMisfits {
			s.obstruct(why)
		}
		return s.grouper.Close()
	}
	// Substreams take turns with the main one, so one good frame does not clear the count.
	if s.fits++; s.fits > maxMisfits {
		s.misfits = 0
	}
	if !s.started {
		if !f.stamped {
			return nil
		}
		s.first, s.track.SampleRate, s.track.Channels = f.soundHeader, f.rate, f.channels
		if s.start(); f.configSize > 0 {
			s.track.AudioConfig = bytes.Clone(s.first.config[:f.configSize])
		}
	}
	h, before := &s.foothold, s.foothold.epoch
	at, length := s.anchor+sampleTime(s.samples, f.rate), sampleTime(int64(f.samples), f.rate)
	if f.stamped {
		stamped, err := s.timeline.place(h, f.stamp, 0, s.grouper.Close)
		if err != nil {
			return err
		}
		if h.epoch != before || max(stamped-at, at-stamped) > length/2 {
			at = max(stamped, h.last+length/2)
			s.anchor, s.samples, f.follows = at, 0, false
		}
	}
	if !f.follows {
		if err := s.grouper.Close(); err != nil {
			return err
		}
	}
	s.samples += int64(f.samples)
	return s.add(source.Frame{Size: f.size - f.framing, Key: true, From: f.from, To: f.to, Skip: f.skip}, at, at, length)
}

// misfit says why a frame cannot go in the track, if it cannot. Frames of AAC lose their headers,
// while those of the other codecs go on telling a decoder of their channels.
func (s *soundLane) misfit(h *soundHeader) string {
	if s.started && (h.rate != s.first.rate || s.track.Codec == index.AAC && h.config != s.first.config) {
		return cmp.Or(h.obstacle, "changes its settings in mid-film")
	}
	return h.obstacle
}
