package ts

import (
	"time"

	"github.com/spancast/spancast/internal/media/index"
	"github.com/spancast/spancast/internal/media/internal/source"
)

const (
	// longestGap is the longest step between time stamps that is kept with no other evidence. It
	// is also how far apart the stamps of two streams can be at one place in the file.
	longestGap = 10 * ticksPerSecond
	// joinWait is how long after a break every stream is expected to have shown it.
	joinWait = 3 * ticksPerSecond
	// maxHeldRuns bounds the runs that wait meanwhile.
	maxHeldRuns = 1024
)

func (t ticks) duration() time.Duration {
	return time.Duration(t/(ticksPerSecond/1e6)) * time.Microsecond
}

// epoch is a stretch of the film with no break in its time stamps. All streams get their times in
// it by one sum, which is what keeps sound and picture together.
type epoch struct {
	// stamp is the latest that was seen, and at its time. They move on, so that wraps do not matter.
	stamp, at ticks
	start     ticks
	// shift is added to every time. Until the epoch is settled it can grow, to make room for a
	// stream that would overlap its own past.
	shift   ticks
	settled bool
}

func (e *epoch) timeOf(stamp ticks) ticks { return e.at + stamp.since(e.stamp) }

// foothold is where one stream is on the timeline. Its times lack the shift of its epoch.
type foothold struct {
	epoch       *epoch
	stamp, step ticks
	// last is the decode time of the last frame. All frames are decoded by done, and shown by until.
	last, done, until ticks
}

// timeline turns the time stamps of all streams, which wrap and break, into times that only rise.
// It is apart from the clock, whose times say when packets are sent and are not exact to a frame.
type timeline struct {
	sink   source.Sink
	newest *epoch
	held   []index.Run // of the newest epoch, until it is settled
}

// place returns the time of a frame that is decoded at stamp and shown lag later. Before the stream
// moves to another epoch, leave is called to end its run.
func (l *timeline) place(f *foothold, stamp, lag ticks, leave func() error) (ticks, error) {
	step := stamp.since(f.stamp)
	follows := f.epoch != nil && step > -reordering && step <= max(longestGap, min(2*f.step, maxClockStep))
	f.stamp, f.step = stamp, step
	free := max(f.done, f.until-lag)
	if f.epoch != nil {
		free += f.epoch.shift
	}
	e := l.newest
	near := e != nil && max(stamp.since(e.stamp), e.stamp.since(stamp)) <= longestGap
	fits := near && e.timeOf(stamp)+e.shift > free-trustedStep
	var err error
	switch {
	case e == f.epoch && (follows || near && step > 0):
	case e != f.epoch && near && !e.settled && !follows:
		e.shift = max(e.shift, free-e.timeOf(stamp))
		err = f.move(e, leave)
	case e != f.epoch && fits && e.settled:
		// This stream came late, or the break was in another alone.
		err = f.move(e, leave)
	case follows:
	default:
		if err = l.settle(); err == nil {
			l.newest = &epoch{stamp: stamp, at: free, start: free}
			err = f.move(l.newest, leave)
		}
	}
	e = f.epoch
	e.stamp, e.at = stamp, e.timeOf(stamp)
	if err == nil && !e.settled && e.at-e.start > joinWait {
		err = l.settle()
	}
	return e.at, err
}

func (f *foothold) move(to *epoch, leave func() error) error {
	err := leave()
	by := -to.shift
	if f.epoch != nil {
		by += f.epoch.shift
	} else {
		f.last = -trustedStep
	}
	f.epoch, f.last, f.done, f.until = to, f.last+by, f.done+by, f.until+by
	return err
}

// add passes on a run whose times are those of e.
func (l *timeline) add(e *epoch, r index.Run) error {
	if !e.settled {
		if l.held = append(l.held, r); len(l.held) == maxHeldRuns {
			return l.settle()
		}
		return nil
	}
	shift := e.shift.duration()
	r.Time, r.Shown, r.Earliest, r.Until, r.Done = max(r.Time+shift, 0), r.Shown+shift, r.Earliest+shift, r.Until+shift, r.Done+shift
	return l.sink.AddRun(r)
}

// settle fixes the shift of the newest epoch.
func (l *timeline) settle() error {
	if l.newest == nil {
		return nil
	}
	held := l.held
	l.newest.settled, l.held = true, held[:0]
	for _, r := range held {
		if err := l.add(l.newest, r); err != nil {
			return err
		}
	}
	return nil
}
