// Package shaper shares a CDF's bit rate among the viewers that it has admitted. Each has what it
// was promised, whatever the others do. Downloads take turns at the rest, by priority.
package shaper

import (
	"cmp"
	"context"
	"sync"
	"time"

	"github.com/spancast/spancast/internal/admission"
	"github.com/spancast/spancast/internal/config"
)

const (
	// ownStep is how much of its promised rate, or of its limit, a download sends at once.
	ownStep = 50 * time.Millisecond
	// spareStep is a low priority's turn at the spare rate.
	spareStep        = 2 * time.Millisecond
	minStep, maxStep = 512, 256 << 10
	// slack is how late a sender may wake without losing any of its rate.
	slack = 20 * time.Millisecond
)

// clock is the time until which a rate has been used up.
type clock struct{ busyUntil time.Time }

// book returns when n bytes may be sent.
func (c *clock) book(now time.Time, n, rate int64) time.Time {
	at := c.busyUntil
	if earliest := now.Add(-slack); at.Before(earliest) {
		at = earliest
	}
	c.busyUntil = at.Add(time.Duration(float64(n) * 8 / float64(rate) * float64(time.Second)))
	return at
}

func bytesIn(d time.Duration, rate int64) int64 { return int64(d.Seconds() * float64(rate) / 8) }

func step(d time.Duration, rate int64) int64 { return min(max(bytesIn(d, rate), minStep), maxStep) }

// Link is a CDF's way out.
type Link struct {
	capacity admission.Capacity

	mu sync.Mutex
	// inUse is the rate promised to flows that are running. A session that lies unused lends its own.
	inUse int64
	spare clock
}

// NewLink returns an idle link.
func NewLink(capacity admission.Capacity) *Link { return &Link{capacity: capacity} }

// Flow is one viewer's share. All the connections of a download use the same.
type Flow struct {
	link           *Link
	promise, limit int64
	weight         int64

	// The link's lock guards these.
	users       int
	own, capped clock
	exempt      int64 // bytes that the limit still lets through
}

// NewFlow returns the flow of an admitted viewer. The bytes that its limit allows in fastStart
// are sent ahead of that limit.
func (l *Link) NewFlow(d admission.Demand, fastStart time.Duration) *Flow {
	weight := map[config.Priority]int64{config.Low: 1, config.High: 4}[d.Priority]
	return &Flow{link: l, promise: l.capacity.Promise(d), limit: d.Limit, weight: cmp.Or(weight, 2), exempt: bytesIn(fastStart, d.Limit)}
}

// Shapes reports whether a download with this demand may ever have to wait.
func (l *Link) Shapes(d admission.Demand) bool { return l.capacity.BitRate > 0 || d.Limit > 0 }

// Start counts one more user of the flow, until stop is called.
func (f *Flow) Start() (stop func()) {
	f.count(1)
	return func() { f.count(-1) }
}

func (f *Flow) count(change int) {
	f.link.mu.Lock()
	defer f.link.mu.Unlock()
	was := f.users
	f.users += change
	if was == 0 || f.users == 0 {
		f.link.inUse += int64(change) * f.promise
	}
}

// Take waits until some of want bytes may be sent, and returns how many.
func (f *Flow) Take(ctx context.Context, want int64) (int64, error) {
	want, at := f.withinLimit(time.Now(), want)
	if err := sleepUntil(ctx, at); err != nil {
		return 0, err
	}
	for total := int64(0); ; {
		n, at := f.withinLink(time.Now(), want-total)
		// What the limit has booked must all be sent, or the viewer would get less than that rate.
		if total += n; sleepUntil(ctx, at) != nil || total == want || f.limit == 0 {
			return total, ctx.Err()
		}
	}
}

func (f *Flow) withinLimit(now time.Time, want int64) (n int64, at time.Time) {
	f.link.mu.Lock()
	defer f.link.mu.Unlock()
	if f.limit == 0 {
		return want, now
	}
	if n = min(want, step(ownStep, f.limit)); f.exempt > 0 {
		// The limit's own allowance runs on while the link takes its time over these.
		if since := now.Sub(f.capped.busyUntil); since < ownStep {
			f.exempt += bytesIn(since, f.limit)
		}
		f.exempt, f.capped.busyUntil = f.exempt-n, now
		return n, now
	}
	return n, f.capped.book(now, n, f.limit)
}

// withinLink books the flow's own rate or the spare one, whichever is free first.
func (f *Flow) withinLink(now time.Time, want int64) (n int64, at time.Time) {
	l := f.link
	l.mu.Lock()
	defer l.mu.Unlock()
	switch spare := l.capacity.BitRate - l.inUse; {
	case l.capacity.BitRate == 0:
		return want, now
	case spare > 0 && l.spare.busyUntil.Before(f.own.busyUntil):
		n = min(want, step(spareStep, spare)*f.weight)
		return n, l.spare.book(now, n, spare)
	}
	n = min(want, step(ownStep, f.promise))
	return n, f.own.book(now, n, f.promise)
}

// Hurry reports whether a stream may go at twice its rate until it is ahead by lead, and books
// the spare rate for that.
func (f *Flow) Hurry(lead time.Duration) bool {
	l, now := f.link, time.Now()
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.capacity.BitRate == 0 {
		return true
	}
	spare := l.capacity.BitRate - l.inUse
	if spare < f.promise || l.spare.busyUntil.Sub(now) > 2*ownStep {
		return false
	}
	l.spare.book(now, bytesIn(lead, f.promise), spare)
	return true
}

func sleepUntil(ctx context.Context, at time.Time) error {
	if wait := time.Until(at); wait > 0 {
		select {
		case <-ctx.Done():
		case <-time.After(wait):
		}
	}
	return ctx.Err()
}
