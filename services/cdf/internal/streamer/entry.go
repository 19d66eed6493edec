package streamer

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/spancast/spancast/internal/media/index"
)

// keyTolerance is how far before a key frame a seek may be and still mean that frame. Clients round
// times to milliseconds, and the times of a TS are those of its bytes.
const keyTolerance = 5 * time.Millisecond

// entry is where a wish starts in the film.
type entry struct {
	unit int64
	from time.Duration
	// stands is the viewer's position until play has passed it. It is from, or later.
	stands time.Duration
	// behind says that a restricted viewer asked for no step back, and that the key frame is one.
	behind bool
}

// enter chooses the entry for a wish that has been permitted. It is the key frame at or before
// w.Start, unless a restricted viewer would lose by that.
func (s *session) enter(ctx context.Context, w wish, here time.Duration) (entry, error) {
	x, policy := s.viewing.Index(), s.viewing.Policy()
	indexBytes, _ := s.viewing.Readers(ctx)
	key, err := s.keyFor(indexBytes, w, here)
	if err != nil {
		return entry{}, fmt.Errorf("seek to %v: %w", w.Start, err)
	}
	start := min(w.Start, x.Film.Duration)
	if !policy.Restricts() || w.scale < 0 || key.from >= start {
		return key, nil
	}
	if w.scale > 1 { // shows the key frame, but need not count from it
		return entry{unit: key.unit, from: start, stands: start}, nil
	}
	key.behind = key.from < here && start > here-keyTolerance
	if losesGround := key.behind && start > here+keyTolerance; !losesGround && !policy.Reenters(key.from, start) {
		return key, nil
	}
	next, err := keyAfter(x, indexBytes, start)
	switch {
	case err != nil && !errors.Is(err, io.EOF):
		return entry{}, fmt.Errorf("seek to %v: %w", w.Start, err)
	case err != nil || policy.Skips(start, next.from) || w.endsBefore(next.from):
		key.stands = start
		return key, nil
	}
	next.behind = key.behind
	return next, nil
}

// keyFor allows keyTolerance only where the viewer could have asked for the key frame's own time.
func (s *session) keyFor(indexBytes io.ReaderAt, w wish, here time.Duration) (entry, error) {
	x := s.viewing.Index()
	if w.HasStart && w.Start > 0 {
		key, err := keyAt(x, indexBytes, w.Start+keyTolerance)
		if err != nil || key.from <= w.Start {
			return key, err
		}
		if granted, err := s.viewing.Policy().Seek(here, key.from); err == nil && granted == key.from && !w.endsBefore(key.from) {
			return key, nil
		}
	}
	return keyAt(x, indexBytes, w.Start)
}

func keyAt(x *index.Index, indexBytes io.ReaderAt, position time.Duration) (entry, error) {
	unit, at, err := x.Seek(indexBytes, position)
	at = min(at, x.Film.Duration)
	return entry{unit: unit, from: at, stands: at}, err
}

// keyAfter returns io.EOF in the last group of pictures.
func keyAfter(x *index.Index, indexBytes io.ReaderAt, position time.Duration) (entry, error) {
	number, _, err := x.FindKey(indexBytes, position)
	if err != nil {
		return entry{}, err
	}
	var next [1]index.Key
	_, err = x.ReadKeys(indexBytes, number+1, next[:])
	at := min(next[0].Shown-x.Film.Start, x.Film.Duration)
	return entry{unit: next[0].Unit, from: at, stands: at}, err
}
