package pacer

import (
	"context"
	"sync"
	"sync/atomic"
	"time"
)

// slots is the ticks in one turn. A stream that is due later is looked at again after a turn.
const slots = 256

// wheel schedules and sends its share of the streams. It never lets go of its lock with packets
// in its batch, so whoever holds the lock knows that none is on its way.
type wheel struct {
	burst, tick time.Duration
	epoch       time.Time
	wake        chan struct{}
	streams     atomic.Int64

	mu      sync.Mutex
	slots   [slots]link
	due     link
	current int64 // the last tick whose slot was moved to due
	batch   batch
}

func newWheel(burst, tick time.Duration) *wheel {
	w := &wheel{burst: burst, tick: tick, epoch: time.Now(), wake: make(chan struct{}, 1)}
	for i := range w.slots {
		w.slots[i].clear()
	}
	w.due.clear()
	return w
}

func (w *wheel) now() time.Duration { return time.Since(w.epoch) }

func (w *wheel) run(ctx context.Context) {
	alarm := time.NewTimer(0)
	defer alarm.Stop()
	for ctx.Err() == nil {
		at, busy := w.step()
		if !busy {
			alarm.Stop()
		} else if wait := at - w.now(); wait > 0 {
			alarm.Reset(wait)
		} else {
			continue
		}
		select {
		case <-ctx.Done():
		case <-alarm.C:
		case <-w.wake:
		}
	}
}

// step sends one batch, and returns when there is more to send. Sessions get the lock in between.
func (w *wheel) step() (next time.Duration, busy bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	now := w.now()
	tick := int64(now / w.tick)
	for w.current = max(w.current, tick-slots); w.current < tick; {
		w.current++
		w.due.take(&w.slots[w.current%slots])
	}
	due := make([]*Stream, 0, batchMessages)
	for len(due) < batchMessages && !w.due.empty() {
		due = append(due, w.due.next.stream)
		w.due.next.remove()
	}
	warmStreams(due)
	for _, s := range due {
		w.serve(s, now)
	}
	w.batch.flush()

	if !w.due.empty() {
		return now, true
	}
	for tick++; tick < w.current+slots; tick++ {
		if !w.slots[tick%slots].empty() {
			return time.Duration(tick) * w.tick, true
		}
	}
	return 0, false
}

// schedule has s served at the tick nearest to at, but not in this one.
func (w *wheel) schedule(s *Stream, at time.Duration) {
	tick := min(max(int64((at+w.tick/2)/w.tick), w.current+1), w.current+slots-1)
	s.slot.insertBefore(&w.slots[tick%slots])
}

// serveAtOnce spares a viewer who starts or seeks the wait for a tick.
func (w *wheel) serveAtOnce(s *Stream) {
	s.slot.insertBefore(w.due.next)
	signal(w.wake)
}

func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// warmStreams brings what the next bursts will look at into the processor's cache. These loads wait
// for memory together, where the bursts would wait one after another. The sum keeps them alive.
//
//go:noinline
func warmStreams(streams []*Stream) (sum int) {
	const usualBurst = 10
	for _, s := range streams {
		for i := range s.tracks {
			sum += s.tracks[i].message + int(s.tracks[i].Sequence)
		}
		for i := 0; i < min(len(s.supply.unsent), usualBurst); i += 2 {
			sum += int(s.supply.unsent[i].Size)
		}
	}
	return sum
}
