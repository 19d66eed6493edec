package index

import (
	"fmt"
	"io"
	"time"
)

// Run is a stretch of one track's frames, in decode order. Video has a run for each key frame and
// sound one for each second, and either starts another where a TS is irregular. So the runs tell
// the times and sizes of segments without a look at the frames.
//
// In an MP4 the times are on the axis of Unit.Time. In a TS they are the streams' time stamps,
// with wraps and breaks taken out, on an axis of their own that all tracks share.
type Run struct {
	// Track is a position in Film.Tracks, in a TS too.
	Track int
	// Key marks a run at which a decoder can start. The first of a track always is one.
	Key bool
	// Time and Shown are when the first frame is decoded and shown.
	Time, Shown time.Duration
	// Earliest and Until bound the showing of all frames. Earliest rises by RunStep or more from
	// run to run, and Until is at least that far beyond it.
	Earliest, Until time.Duration
	// Done is when the decoding of the last frame ends.
	Done time.Duration

	Frames int
	// Bytes is the size of all frames as MP4 samples, and FirstBytes that of the first. In a TS
	// they count parameter sets, which a reader may leave out.
	Bytes      int64
	FirstBytes int

	// From and To enclose the frames, with those of other tracks between them. They count units
	// in an MP4, and bytes in a TS, where they enclose whole PES packets.
	From, To int64
	// PID carries the run in a TS, and Skip bytes of its first PES payload precede the first frame.
	PID  uint16
	Skip int
}

// RunStep keeps the starts of runs apart in any time scale of 1 kHz or more.
const RunStep = time.Millisecond

func (r *Run) inRange() bool {
	for _, t := range [...]time.Duration{r.Time, r.Shown, r.Earliest, r.Until, r.Done} {
		if t.Abs() > 2*MaxTime {
			return false
		}
	}
	return r.Time >= 0 && r.Earliest >= 0 && r.Until > r.Earliest && r.Frames > 0 && r.Skip >= 0 &&
		r.FirstBytes > 0 && int64(r.FirstBytes) <= r.Bytes && r.Bytes < MaxOffset &&
		r.From >= 0 && r.From < r.To && r.To < MaxOffset
}

// RunCount returns the number of a track's runs.
func (x *Index) RunCount(track int) int64 {
	if track < 0 || track >= len(x.runs) {
		return 0
	}
	return x.runs[track]
}

// ReadRuns is ReadUnits for the runs of one track.
func (x *Index) ReadRuns(r io.ReaderAt, track int, first int64, into []Run) (int, error) {
	if first < 0 {
		return 0, fmt.Errorf("read film index: no run %d", first)
	}
	if first >= x.RunCount(track) {
		return 0, io.EOF
	}
	n := int(min(int64(len(into)), x.runs[track]-first))
	if n == 0 {
		return 0, nil
	}
	before := first
	for _, count := range x.runs[:track] {
		before += count
	}
	buf := borrow(n * runSize)
	defer scratch.Put(buf)
	if err := readFull(r, *buf, headerSize+x.units*unitSize+x.keys*keySize+before*runSize); err != nil {
		return 0, err
	}
	for i := range n {
		if into[i] = getRun((*buf)[i*runSize:]); into[i].Track != track || !into[i].inRange() {
			return 0, fmt.Errorf("%w: run %d of track %d is out of range", ErrDamaged, first+int64(i), track)
		}
	}
	return n, nil
}
