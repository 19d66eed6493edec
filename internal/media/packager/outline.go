package packager

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/media/index"
)

// entry is a segment or an I-frame, as a manifest lists it. Its times are media times.
type entry struct {
	number        int64 // in its name
	start, length int64
	size          int64
}

// listing is the entries of one playlist.
type listing struct {
	entries []entry
	target  time.Duration
	// peak and mean are in bit/s.
	peak, mean int64
}

// outline is what manifests tell of a track.
type outline struct {
	segments, iframes listing
	// frameRate is the highest of any segment.
	frameRate float64
	// openGOP is set when a segment has pictures that are shown before its first.
	openGOP bool
}

// survey fills in the outlines of a rendition's tracks.
func survey(tracks []*track) error {
	var target time.Duration
	for _, t := range tracks {
		if err := t.list(); err != nil {
			return err
		}
		target = max(target, t.targetOf(t.segments.entries))
	}
	// Playlists that are played together must have one target duration (RFC 8216 §6.2.4).
	for _, t := range tracks {
		if t.rate(&t.segments, target); t.Video {
			t.rate(&t.iframes, t.targetOf(t.iframes.entries))
		}
	}
	return nil
}

func (t *track) list() error {
	var opening, key index.Run
	var number, bytes int64
	frames := 0
	closeSegment := func(end, done time.Duration) {
		start := t.mediaTime(opening.Earliest)
		t.segments.entries = append(t.segments.entries, entry{start, start, max(t.mediaTime(end)-start, 1), t.fragmentSize(frames, bytes)})
		// The rounding of a few frames' times would show in their rate.
		if span := t.mediaTime(done) - t.mediaTime(opening.Time); span >= t.timescale || span > 0 && t.frameRate == 0 {
			t.frameRate = max(t.frameRate, float64(frames)*float64(t.timescale)/float64(span))
		}
		t.openGOP = t.openGOP || opening.Earliest < opening.Shown
	}
	var done time.Duration
	for r, err := range t.runsFrom(0) {
		if err != nil {
			return err
		}
		if number == 0 || t.startsSegment(&key, &r) {
			if number > 0 {
				closeSegment(r.Earliest, r.Time)
			}
			opening, frames, bytes = r, 0, 0
		}
		frames, bytes, done = frames+r.Frames, bytes+r.Bytes, r.Done
		if err := t.checkSize(frames, bytes); err != nil {
			return err
		}
		if r.Key || number == 0 {
			key = r
		}
		if r.Key && t.Video {
			t.iframes.entries = append(t.iframes.entries, entry{number: number, start: t.mediaTime(r.Shown), size: t.fragmentSize(1, int64(r.FirstBytes))})
		}
		number++
	}
	closeSegment(t.until, done)
	end := t.mediaTime(t.until)
	for i := len(t.iframes.entries) - 1; i >= 0; i-- {
		e := &t.iframes.entries[i]
		e.length, end = max(end-e.start, t.ticks(index.RunStep)), e.start
	}
	return nil
}

// targetOf returns the least target duration that RFC 8216 §4.3.3.1 allows.
func (t *track) targetOf(entries []entry) time.Duration {
	target := time.Second
	for _, e := range entries {
		target = max(target, t.duration(e.length).Round(time.Second))
	}
	return target
}

// rate sets the bit rates of l. The peak is that of any entries in a row that last from half to
// one and a half times the target (RFC 8216 §4.1). Where too many fit in that time to try every
// row, the highest rate of a single entry stands in, which no row can pass.
func (t *track) rate(l *listing, target time.Duration) {
	const longestRow = 256
	bitRate := func(size int64, length time.Duration) int64 {
		return int64(math.Ceil(float64(size) * 8 / max(length, time.Microsecond).Seconds()))
	}
	var whole entry
	var highest int64
	crowded := false
	for i, first := range l.entries {
		whole.size, whole.length = whole.size+first.size, whole.length+first.length
		highest = max(highest, bitRate(first.size, t.duration(first.length)))
		var size int64
		var length time.Duration
		for n, e := range l.entries[i:min(i+longestRow, len(l.entries))] {
			if size, length = size+e.size, length+t.duration(e.length); length > target*3/2 {
				break
			}
			if crowded = crowded || n == longestRow-1; length >= target/2 {
				l.peak = max(l.peak, bitRate(size, length))
			}
		}
	}
	if crowded {
		l.peak = highest
	}
	l.target, l.mean = target, bitRate(whole.size, t.duration(whole.length))
	l.peak = max(l.peak, l.mean)
}

// surveyAll returns the tracks of each rendition that can be packaged. Players start with the
// first, so those with no picture come last.
func surveyAll(renditions []Rendition) (kept [][]*track, err error) {
	var refusals []error
	pictured := 0
	for _, r := range renditions {
		tracks, err := openTracks(r)
		if err == nil {
			err = survey(tracks)
		}
		if err == nil && (r.Name == "" || r.Name == "." || r.Name == "..") {
			err = fault.New(fault.NotStreamable, "The name cannot be that of a folder.")
		}
		switch {
		case err == nil && tracks[0].Video:
			kept, pictured = slices.Insert(kept, pictured, tracks), pictured+1
		case err == nil:
			kept = append(kept, tracks)
		case fault.Of(err) == fault.NotStreamable:
			refusals = append(refusals, fmt.Errorf("rendition %q: %w", r.Name, err))
		default:
			// Leaving this one out would put a passing failure in every cache.
			return nil, fmt.Errorf("package rendition %q: %w", r.Name, err)
		}
	}
	switch {
	case len(renditions) == 0:
		return nil, fault.New(fault.NotStreamable, "The asset has no rendition.")
	case len(kept) == 0:
		return nil, errors.Join(refusals...)
	}
	return kept, nil
}
