package streamer

import (
	"context"
	"errors"
	"io"
	"time"

	"github.com/spancast/spancast/internal/media/index"
	"github.com/spancast/spancast/internal/media/rtpfilm"
	"github.com/spancast/spancast/internal/pacer"
	"github.com/spancast/spancast/internal/rtsp"
)

// lastPacket is how long before the end of a cut its last packet may be due.
const lastPacket = time.Second

// course is the part of the film that is loaded, and the speed at which it goes.
type course struct {
	rtpfilm.Cut
	// stopAt is the end that the client asked for: only its End and HasEnd are used.
	stopAt rtsp.Range
	// forced says that the cut ends at a restriction, where normal play takes over.
	forced bool
	// cued is the position at the last PLAY, which stands until what is sent has passed it.
	cued time.Duration
}

func (c *course) end(film *index.Film) time.Duration {
	switch {
	case c.HasEnd:
		return c.End
	case c.Scale < 0:
		return 0
	}
	return film.Duration
}

// instant undoes Cut.Position.
func (c *course) instant(film *index.Film, position time.Duration) time.Duration {
	return c.Origin(film) + time.Duration(float64(position-c.From)/c.Scale)
}

// position returns where in the film the viewer is.
func (s *session) position() time.Duration {
	p, c, film := s.playout.Load(), &s.course, &s.viewing.Index().Film
	if p == nil {
		return s.viewing.Policy().Position
	}
	at := c.From
	if progress, begun := p.stream.Progress(); begun {
		at = c.Position(film, progress)
	}
	if c.Scale > 0 {
		at = max(at, c.cued)
	}
	// A session with one short track runs out early, and must not gain the rest of the film by that.
	keysOnly := c.Scale > 1 || c.Scale < 0
	if end := c.end(film); errors.Is(p.stream.Err(), io.EOF) && (keysOnly || end-at < lastPacket) {
		return end
	}
	return at
}

// noteProgress tells the policy what has been played, and returns the position.
func (s *session) noteProgress() time.Duration {
	policy := s.viewing.Policy()
	if policy.Position = s.position(); s.playout.Load() != nil {
		policy.Played(s.course.From, policy.Position)
	}
	return policy.Position
}

// permit returns as much of a wish as the film and the restrictions allow. It changes nothing.
func (s *session) permit(ctx context.Context, w wish, here time.Duration) (wish, error) {
	if p := s.playout.Load(); p != nil && !w.HasStart && w.scale > 0 && errors.Is(p.stream.Err(), io.EOF) && !s.course.forced {
		switch {
		case s.course.stopAt.HasEnd:
			w.Start, w.HasStart = s.course.stopAt.End, true
		case p.is(finished): // only a pause keeps the place at the end (RFC 2326 §10.5)
			w.Start, w.HasStart = 0, true
		}
	}
	from, policy := here, s.viewing.Policy()
	if w.HasStart {
		var err error
		if from, err = policy.Seek(here, w.Start); err != nil {
			return w, err
		}
		if from != w.Start {
			w.Start, w.HasStart, w.limited = from, from != here, "a restriction limits the seek"
		}
	}
	if w.endsBefore(from) {
		return w, errOutOfRange
	}
	if w.scale == 1 {
		return w, nil
	}
	indexBytes, _ := s.viewing.Readers(ctx)
	can, err := rtpfilm.CanScale(s.viewing.Index(), indexBytes, s.streams())
	if until, found := policy.Until(from, w.scale); !can {
		w = w.atNormalSpeed("these tracks of this film play only at normal speed")
	} else if found && until == from {
		w = w.atNormalSpeed("a restriction forbids this speed here")
	}
	return w, err
}

func (w wish) atNormalSpeed(why string) wish {
	w.HasEnd, w.scale, w.limited = w.HasEnd && w.scale > 0, 1, why
	return w
}

func (s *session) streams() (streams []rtpfilm.Stream) {
	for _, t := range s.tracks {
		streams = append(streams, t.stream)
	}
	return streams
}

// cue leaves the stream paused before the first packet of a wish, and returns its position.
func (s *session) cue(ctx context.Context, w wish, here time.Duration) (time.Duration, error) {
	p, c := s.playout.Load(), &s.course
	everyPicture := w.scale > 0 && w.scale <= 1
	sameCourse := p != nil && w.scale == c.Scale && everyPicture && (!w.HasEnd || w.End == c.stopAt.End)
	if !w.HasStart {
		if w.Start = here; sameCourse {
			return s.resume(ctx, here)
		}
	}
	e, err := s.enter(ctx, w, here)
	if err != nil {
		return 0, err
	}
	if e.behind && sameCourse && w.HasEnd == c.HasEnd && p.stream.Err() == nil {
		return s.resume(ctx, here)
	}
	return s.seek(ctx, w, e)
}

func (s *session) resume(ctx context.Context, here time.Duration) (time.Duration, error) {
	p := s.playout.Load()
	s.commands++
	p.pause()
	shown, err := p.stream.Cue(ctx, p.lead())
	if s.course.cued = here; errors.Is(err, io.EOF) {
		return here, nil
	}
	return s.course.Position(&s.viewing.Index().Film, shown), err
}

// seek loads the film from an entry, in place of what is playing.
func (s *session) seek(ctx context.Context, w wish, e entry) (time.Duration, error) {
	x, policy, position := s.viewing.Index(), s.viewing.Policy(), e.from
	next := course{cued: e.stands, Cut: rtpfilm.Cut{Streams: s.streams(), Unit: e.unit, From: position, Scale: w.scale}}
	if w.HasEnd {
		next.stopAt, next.End, next.HasEnd = w.Range, w.End, true
	}
	if until, found := policy.Until(w.Start, w.scale); found && !w.endsBefore(until) {
		next.End, next.HasEnd, next.forced = until, true, true
	}
	if next.HasEnd && w.scale < 0 {
		next.End = min(next.End, position)
	}

	p := s.playout.Load()
	if next.Follows = p != nil || s.carried; p == nil {
		p = s.newPlayout()
		s.playout.Store(p)
	}
	s.commands++
	p.abandon(s.course.Trimmer(&x.Film))
	s.course = next
	p.stream.Load(func(ctx context.Context) pacer.Source {
		indexBytes, media := s.viewing.Readers(ctx)
		return rtpfilm.Open(x, indexBytes, media, next.Cut)
	})
	if _, err := p.stream.Cue(ctx, p.lead()); err != nil && !errors.Is(err, io.EOF) {
		return 0, err
	}
	// A restricted viewer could seek again and again, and so get through an advert at twice its speed.
	if lead := time.Duration(s.qos.FastStart); lead > 0 && w.scale == 1 && !policy.Restricts() && s.viewing.Hurry(lead) {
		p.stream.Hurry(lead)
	}
	return position, nil
}
