package rtpfilm

import (
	"cmp"
	"errors"
	"io"
	"math"
	"slices"
	"time"

	"github.com/spancast/spancast/internal/media/index"
	"github.com/spancast/spancast/internal/media/internal/ts"
)

// Cut is the part of a film to send, and how fast.
type Cut struct {
	// Streams are some of the film's, each at most once. A packet's Track is a position here.
	Streams []Stream
	// Unit is where to start and From is its position, as Index.Seek gives them.
	Unit int64
	From time.Duration
	// End is the viewer's position at which to stop, if HasEnd is set. A few frames shown later
	// may be sent, since earlier ones are decoded from them. In rewind it is the lower position.
	End    time.Duration
	HasEnd bool
	// Scale is the speed, from 1/64 to 64, and is negative for rewind. Zero means 1.
	Scale float64
	// Follows says that the client has had packets of another cut of this film.
	Follows bool
}

func (c Cut) scale() float64 { return cmp.Or(c.Scale, 1) }

func (c Cut) keysOnly() bool { return c.Scale < 0 || c.Scale > 1 }

// start is the instant at which the position leaves From.
func (c Cut) start(film *index.Film) time.Duration { return film.Start + c.From }

// stop is the position at which the cut ends. It may lie before From.
func (c Cut) stop(film *index.Film) time.Duration {
	switch {
	case c.HasEnd:
		return min(max(c.End, 0), film.Duration)
	case c.Scale < 0:
		return 0
	}
	return film.Duration
}

// reaches returns how long after the start a position is reached. One before From takes no time.
func (c Cut) reaches(position time.Duration) time.Duration {
	return max(scaled(position-c.From, c.scale()), 0)
}

// scaled returns the time that a stretch of film takes at a scale.
func scaled(d time.Duration, scale float64) time.Duration {
	return time.Duration(math.Round(float64(d.Microseconds())/scale)) * time.Microsecond
}

// Position returns the viewer's position at an instant on the axis of Packet.Due.
func (c Cut) Position(film *index.Film, at time.Duration) time.Duration {
	moved := max(float64(at)-float64(c.start(film)), 0) * c.scale()
	left := float64(c.stop(film) - c.From)
	if c.Scale < 0 {
		moved = max(moved, min(left, 0))
	} else {
		moved = min(moved, max(left, 0))
	}
	return min(max(c.From+time.Duration(moved), 0), film.Duration)
}

// Origin returns the instant, on the axis of Packet.Shown, that stands for From. The key frames
// of an MP4 are shown a little behind Position, which leaves time to send the first.
func (c Cut) Origin(film *index.Film) time.Duration {
	if film.Container == index.MP4 && c.keysOnly() {
		return c.start(film) + maxSpread
	}
	return c.start(film)
}

var errCannotScale = errors.New("the film has no pictures to make trick play from")

// CanScale reports whether streams can be sent at a Scale other than 1. That takes the main video,
// with key frames that can be read. It looks at a few start points, since a scrambled film may
// have a clear opening.
func CanScale(x *index.Index, indexBytes io.ReaderAt, streams []Stream) (bool, error) {
	if mainVideo(streams) < 0 || x.Film.Container == index.TS && trickProgramme(&x.Film) == nil {
		return false, nil
	}
	probes, readable := min(x.KeyCount(), 7), int64(0)
	for i := range probes {
		var key [1]index.Key
		if _, err := x.ReadKeys(indexBytes, (2*i+1)*x.KeyCount()/(2*probes), key[:]); err != nil {
			return false, err
		}
		if isReadable(&x.Film, key[0]) {
			readable++
		}
	}
	return 2*readable > probes, nil
}

// mainVideo returns the position in streams of the one that the start points belong to, or -1.
func mainVideo(streams []Stream) int {
	return slices.IndexFunc(streams, func(s Stream) bool { return s.Video && s.ID == 0 })
}

// trickProgramme returns nil for a TS with no video.
func trickProgramme(film *index.Film) *ts.TrickProgramme {
	if g := ts.ReadTrickProgramme(film.Tables); g != nil && g.HasVideo() {
		return g
	}
	return nil
}

// isReadable reports whether a start point is a key frame in the clear. Scrambling hides the PTS.
func isReadable(film *index.Film, k index.Key) bool {
	return k.Size > 0 && (k.HasPTS || film.Container != index.TS)
}
