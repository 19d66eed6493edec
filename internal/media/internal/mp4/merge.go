package mp4

import (
	"errors"
	"iter"
	"time"

	"github.com/spancast/spancast/internal/media/index"
	"github.com/spancast/spancast/internal/media/internal/source"
)

// frame is a sample on the movie's time line.
type frame struct {
	sample
	due, done, shown micros
}

var errEnough = errors.New("no more samples are wanted")

// frames yields the samples of t that its edit shows, and those needed to decode them.
func (m *movie) frames(t *track) iter.Seq2[frame, error] {
	return func(yield func(frame, error) bool) {
		err := m.eachSample(t, func(s sample) error {
			if s.size == 0 || s.decode < t.survey.first.decode {
				return nil
			}
			decode := s.decode - t.survey.lead
			f := frame{sample: s, due: t.at(decode), done: t.at(decode + s.length), shown: t.at(s.decode + s.lag)}
			if f.due >= t.edit.end || !yield(f, nil) {
				return errEnough
			}
			return nil
		})
		if err != nil && !errors.Is(err, errEnough) {
			yield(frame{}, err)
		}
	}
}

// cursor holds the next frame of one track.
type cursor struct {
	frame
	more bool
	pull func() (frame, error, bool)
}

func (c *cursor) advance() (err error) {
	c.frame, err, c.more = c.pull()
	return err
}

func (c *cursor) take() (frame, error) {
	f := c.frame
	err := c.advance()
	// A live muxer may close a fragment before it knows how long the last frame lasts.
	if f.length == 0 && c.more && err == nil {
		f.done = c.due
	}
	return f, err
}

// soonest returns the track whose next frame is due first, or -1 when all have ended.
func soonest(cursors []cursor) int {
	best := -1
	for i := range cursors {
		if cursors[i].more && (best < 0 || cursors[i].due < cursors[best].due) {
			best = i
		}
	}
	return best
}

// merge sends the frames of all tracks to sink by decode time.
func (m *movie) merge(sink source.Sink) (index.Film, error) {
	film := index.Film{Container: index.MP4, Notes: m.notes}
	cursors := make([]cursor, len(m.tracks))
	start := forever
	for i, t := range m.tracks {
		pull, stop := iter.Pull2(m.frames(t))
		defer stop()
		cursors[i].pull = pull
		if err := cursors[i].advance(); err != nil {
			return index.Film{}, err
		}
		film.Tracks = append(film.Tracks, t.Track)
		start = min(start, t.survey.earliest)
	}
	first := soonest(cursors)
	if first < 0 {
		return index.Film{}, nothingShown()
	}
	main := m.tracks[0]
	out := emitter{sink: sink, origin: cursors[first].due, byKeyFrame: main.Video && main.survey.firstKey.size > 0}
	for i, t := range m.tracks {
		out.groupers = append(out.groupers, source.Grouper{Track: i, Video: t.Video, Emit: sink.AddRun})
		if t.Video && t.survey.firstKey.size == 0 {
			film.Tracks[i].Obstacle = "has no key frame"
		}
	}
	for i := first; i >= 0; i = soonest(cursors) {
		f, err := cursors[i].take()
		if err == nil {
			err = out.add(i, m.tracks[i].Video, f)
		}
		if err := firstError(err, m.stopped(out.units)); err != nil {
			return index.Film{}, err
		}
	}
	for i := range out.groupers {
		if err := out.groupers[i].Close(); err != nil {
			return index.Film{}, err
		}
	}
	film.Start = max(duration(start-out.origin), 0)
	if film.Duration = out.end - film.Start; film.Duration < 0 || film.Start > index.MaxTime {
		return index.Film{}, nothingShown()
	}
	film.BitRate = source.BitRate(out.bytes, out.end-min(film.Start, out.firstShown))
	return film, nil
}

func nothingShown() error { return source.Refuse("The film's edit lists show none of its frames.") }

// duration saturates well above the index's limits, which then refuse the film.
func duration(span micros) time.Duration {
	const most = 4 * micros(index.MaxTime/time.Microsecond)
	return time.Duration(min(max(span, -most), most)) * time.Microsecond
}

// emitter turns frames into units, start points and runs.
type emitter struct {
	sink       source.Sink
	origin     micros
	byKeyFrame bool
	groupers   []source.Grouper // by track

	units, bytes    int64
	firstShown, end time.Duration
	nextPoint       time.Duration
}

func (e *emitter) add(track int, video bool, f frame) error {
	u := index.Unit{
		Time:     duration(f.due - e.origin),
		Duration: duration(f.done - f.due),
		Shown:    duration(f.shown - e.origin),
		Offset:   f.offset,
		Size:     int(f.size),
		Track:    track,
		Key:      f.key || !video,
	}
	if err := e.sink.Add(u); err != nil {
		return err
	}
	if err := e.groupers[track].Add(source.Frame{
		Time: u.Time, Shown: u.Shown, Duration: u.Duration, Size: u.Size, Key: u.Key, From: e.units, To: e.units + 1,
	}); err != nil {
		return err
	}
	if e.units == 0 || u.Shown < e.firstShown {
		e.firstShown = u.Shown
	}
	e.units, e.bytes, e.end = e.units+1, e.bytes+f.size, max(e.end, u.Shown+u.Duration)
	switch {
	case track == 0 && e.byKeyFrame && u.Key:
		return e.sink.MarkKey(index.Key{Offset: u.Offset, Size: u.Size})
	case !e.byKeyFrame && u.Time >= e.nextPoint:
		e.nextPoint = u.Time + source.PointInterval
		return e.sink.MarkKey(index.Key{Offset: u.Offset})
	}
	return nil
}
