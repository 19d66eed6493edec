package packager

import (
	"cmp"
	"errors"
	"slices"
	"strconv"
	"time"

	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/media/index"
)

const (
	videoScale = 90_000
	// headroom is the media time of position zero. It leaves room for the frames that are decoded
	// before that. It is the same for all renditions, since HLS has no way to state an offset.
	headroom = 10 * time.Second
)

// track is a track that is packaged.
type track struct {
	*index.Track
	coding
	rendition Rendition
	position  int // in Film.Tracks
	stem      string
	timescale int64

	// What openTracks adds:
	first index.Run
	until time.Duration
	// origin is the media time of first.Time, and zero that of position zero.
	origin, zero int64

	// What survey adds:
	outline
}

// chooseTracks returns the first video track, if there is video, and the sound that can go with it.
func chooseTracks(film *index.Film) (tracks []*track, err error) {
	video := slices.IndexFunc(film.Tracks, func(t index.Track) bool { return t.Video })
	sounds, firstObstacle := 0, ""
	for i := range film.Tracks {
		t := &track{Track: &film.Tracks[i], position: i}
		if t.Video && i != video {
			continue
		}
		var obstacle string
		switch t.coding, obstacle = codingOf(t.Track); {
		case obstacle != "" && t.Video:
			return nil, fault.New(fault.NotStreamable, "The video cannot be packaged, because it %s.", obstacle)
		case obstacle != "":
			firstObstacle = cmp.Or(firstObstacle, obstacle)
		case t.Video:
			t.stem, t.timescale = videoStem, videoScale
			tracks = slices.Insert(tracks, 0, t)
		default:
			sounds++
			t.stem, t.timescale = "audio"+strconv.Itoa(sounds), int64(t.SampleRate)
			tracks = append(tracks, t)
		}
	}
	if len(tracks) == 0 {
		return nil, fault.New(fault.NotStreamable, "No track can be packaged: the first %s.", cmp.Or(firstObstacle, "is missing"))
	}
	return tracks, nil
}

// openTracks chooses the tracks of r and places them in time.
func openTracks(r Rendition) ([]*track, error) {
	if r.Index == nil {
		return nil, fault.New(fault.NotStreamable, "The file cannot be packaged, because it is not a film.")
	}
	film := &r.Index.Film
	tracks, err := chooseTracks(film)
	if err != nil {
		return nil, err
	}
	for _, t := range tracks {
		if t.rendition = r; t.runCount() == 0 {
			return nil, fault.New(fault.NotStreamable, "The film cannot be packaged, because track %d has no frames.", t.position+1)
		}
		var firstErr error
		t.first, firstErr = t.run(0)
		last, err := t.run(t.runCount() - 1)
		if err := errors.Join(firstErr, err); err != nil {
			return nil, err
		}
		t.until = last.Until
	}
	start := film.Start
	if film.Container == index.TS {
		start = tracks[0].first.Shown
	}
	lead := max((start + headroom - 1).Truncate(headroom), headroom)
	for _, t := range tracks {
		t.origin, t.zero = t.ticks(t.first.Time-start+lead), t.ticks(lead)
	}
	return tracks, nil
}

// ticks converts to the track's time scale, to the nearest tick.
func (t *track) ticks(d time.Duration) int64 {
	if d < 0 {
		return -t.ticks(-d)
	}
	return int64(d/time.Second)*t.timescale + (int64(d%time.Second)*t.timescale+int64(time.Second/2))/int64(time.Second)
}

// duration undoes ticks, to the nearest microsecond.
func (t *track) duration(ticks int64) time.Duration {
	micros := (ticks%t.timescale*1e6 + t.timescale/2) / t.timescale
	return time.Duration(ticks/t.timescale)*time.Second + time.Duration(micros)*time.Microsecond
}

// mediaTime converts a time of the index. Counting from the first frame undoes the index's rounding
// to microseconds, so that frames get back the lengths they had.
func (t *track) mediaTime(at time.Duration) int64 {
	return max(t.origin+t.ticks(at-t.first.Time), 0)
}

func (t *track) child(kind childKind, number int64) string {
	return child{kind, t.stem, number}.String()
}
