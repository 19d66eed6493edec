package packager

import (
	"iter"
	"time"

	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/media/index"
)

const (
	// segmentAim is the spacing of the lines at which segments are cut.
	segmentAim = 4 * time.Second
	// slack lets a key frame count as on a line although its time was rounded down.
	slack = time.Millisecond
	// shortestTail is the least that a last segment lasts. Less goes into the one before, which
	// then still rounds to the same target duration.
	shortestTail = 400 * time.Millisecond

	runBatch = 64
)

// startsSegment is the one rule for cutting: a segment starts at the first key frame on or after
// each line. It needs only the key frame before, so a segment can be found without a look at the
// others, and renditions with the same key frames are cut alike.
func (t *track) startsSegment(keyBefore, r *index.Run) bool {
	line := func(r *index.Run) time.Duration { return (r.Shown - t.first.Shown + slack) / segmentAim }
	return r.Key && line(r) > line(keyBefore) && t.until-r.Shown >= shortestTail
}

func (t *track) runCount() int64 { return t.rendition.Index.RunCount(t.position) }

func (t *track) run(number int64) (index.Run, error) {
	var one [1]index.Run
	_, err := t.rendition.Index.ReadRuns(t.rendition.IndexBytes, t.position, number, one[:])
	return one[0], err
}

// runsFrom yields the track's runs from number first on.
func (t *track) runsFrom(first int64) iter.Seq2[index.Run, error] {
	return func(yield func(index.Run, error) bool) {
		batch := make([]index.Run, runBatch)
		for first < t.runCount() {
			n, err := t.rendition.Index.ReadRuns(t.rendition.IndexBytes, t.position, first, batch)
			if err != nil {
				yield(index.Run{}, err)
				return
			}
			for _, r := range batch[:n] {
				if !yield(r, nil) {
					return
				}
			}
			first += int64(n)
		}
	}
}

// findSegment returns the number of the run that starts a segment at a media time, or -1.
func (t *track) findSegment(at int64) (int64, error) {
	for low, high := int64(0), t.runCount(); low < high; {
		middle := low + (high-low)/2
		r, err := t.run(middle)
		switch start := t.mediaTime(r.Earliest); {
		case err != nil:
			return -1, err
		case start < at:
			low = middle + 1
		case start > at:
			high = middle
		default:
			return t.ifStart(middle, &r)
		}
	}
	return -1, nil
}

func (t *track) ifStart(number int64, r *index.Run) (int64, error) {
	if number == 0 {
		return 0, nil
	}
	for before := number - 1; r.Key; before-- {
		key, err := t.run(before)
		if err != nil {
			return -1, err
		}
		if key.Key || before == 0 {
			if t.startsSegment(&key, r) {
				return number, nil
			}
			break
		}
	}
	return -1, nil
}

// checkSize refuses a segment that is too large to make.
func (t *track) checkSize(frames int, bytes int64) error {
	if t.fragmentSize(frames, bytes) > MaxSegmentSize {
		return fault.New(fault.NotStreamable, "The film cannot be packaged, because a segment would be larger than %d MiB.", MaxSegmentSize>>20)
	}
	return nil
}
