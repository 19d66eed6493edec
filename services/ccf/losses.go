package ccf

import (
	"context"
	"maps"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/node"
	"github.com/spancast/spancast/internal/report"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	nodev1 "github.com/spancast/spancast/pkg/api/node/v1"
)

const (
	// keepLoss is how long a CCF remembers a CDF that it has lost, once that is settled.
	keepLoss = time.Minute
	// takeoverWait is how long a request about an orphan waits for it to be taken over.
	takeoverWait = 2 * time.Second
)

// losses are the CDFs whose reports have stopped, with the sessions that they had.
type losses struct {
	*controller
	node  *node.Node
	fence *fence
	taken prometheus.Counter
	clock *clock
	// fresh is ready when there is a loss that nobody follows yet.
	fresh chan struct{}

	mu    sync.Mutex
	byRun map[string]*loss
	// orphans are the sessions that no CDF has claimed since.
	orphans map[string]orphan
}

// loss is one run of a CDF. Its last two fields are guarded by the lock of losses.
type loss struct {
	cdf, run string
	// at is the last time at which its sessions were known to be there.
	at                time.Time
	followed, decides bool
}

type orphan struct {
	report.Orphan
	of *loss
}

func followLosses(n *node.Node, c *controller) *losses {
	l := &losses{
		controller: c, node: n, fence: newFence(n, c), clock: newClock(n), fresh: make(chan struct{}, 1), byRun: map[string]*loss{}, orphans: map[string]orphan{},
		taken: n.Metrics.NewCounter(prometheus.CounterOpts{Name: "spancast_takeovers_total", Help: "Sessions that this CCF has taken from a CDF that did not answer."}),
	}
	c.reports.Follower = l
	n.Go(l.run)
	return l
}

// Lost implements report.Follower.
func (l *losses) Lost(orphans []report.Orphan) {
	l.mu.Lock()
	defer l.mu.Unlock()
	lost := &loss{cdf: orphans[0].GetCdf().GetId(), run: orphans[0].GetRun(), at: l.clock.lastAwake()}
	if earlier := l.byRun[lost.run]; earlier != nil {
		lost.decides = earlier.decides
	}
	l.byRun[lost.run] = lost
	for _, o := range orphans {
		if !l.fence.excludes(o.OpenSession) && report.CompareClaims(l.reports.Session(o.GetSessionId()), o.OpenSession) == 0 {
			l.orphans[o.GetSessionId()] = orphan{o, lost}
		}
	}
	select {
	case l.fresh <- struct{}{}:
	default:
	}
}

// Claimed implements report.Follower.
func (l *losses) Claimed(s *commonv1.OpenSession) {
	l.fence.check(s)
	l.mu.Lock()
	defer l.mu.Unlock()
	if o, ok := l.orphans[s.GetSessionId()]; ok && s.GetEpoch() >= o.GetEpoch() {
		delete(l.orphans, s.GetSessionId())
	}
}

func (l *losses) run(ctx context.Context) error {
	var followers sync.WaitGroup
	defer followers.Wait()
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-l.fresh:
		}
		l.mu.Lock()
		for _, lost := range l.byRun {
			if !lost.followed {
				lost.followed = true
				followers.Go(func() {
					l.follow(ctx, lost)
					l.forget(lost)
				})
			}
		}
		l.mu.Unlock()
	}
}

// forget also drops the sessions that ended while the CDF was not heard.
func (l *losses) forget(lost *loss) {
	l.mu.Lock()
	defer l.mu.Unlock()
	maps.DeleteFunc(l.orphans, func(_ string, o orphan) bool { return o.of == lost })
	if l.byRun[lost.run] == lost {
		delete(l.byRun, lost.run)
	}
}

// orphansOf returns those with a running stream first.
func (l *losses) orphansOf(lost *loss) []report.Orphan {
	l.mu.Lock()
	defer l.mu.Unlock()
	var urgent, rest []report.Orphan
	for _, o := range l.orphans {
		if o.of == lost && o.Progress.GetStream().GetPlaying() {
			urgent = append(urgent, o.Orphan)
		} else if o.of == lost {
			rest = append(rest, o.Orphan)
		}
	}
	return append(urgent, rest...)
}

// settle reports whether the session was still an orphan.
func (l *losses) settle(id string) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	_, was := l.orphans[id]
	delete(l.orphans, id)
	return was
}

func (l *losses) orphaned(id string) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	_, is := l.orphans[id]
	return is
}

// misses reports whether a CDF's reports have stopped, so that all its sessions are known as orphans.
func (l *losses) misses(cdf string) bool {
	if l.reports.Hears(cdf) {
		return false
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, lost := range l.byRun {
		if lost.cdf == cdf && lost.decides {
			return true
		}
	}
	return false
}

// await gives an orphan the time to be taken over, and fails if it has not been.
func (l *losses) await(ctx context.Context, id string) error {
	for giveUp := time.Now().Add(takeoverWait); l.orphaned(id); time.Sleep(poll) {
		if ctx.Err() != nil || time.Now().After(giveUp) {
			return fault.New(fault.Unavailable, "the session's CDF does not answer, and no other has taken the session yet")
		}
	}
	return nil
}

// stance is what this CCF tells the others of a run of a CDF.
func (l *losses) stance(cdf, run string) nodev1.Stance {
	hears := l.reports.Hears(cdf)
	l.mu.Lock()
	defer l.mu.Unlock()
	switch lost := l.byRun[run]; {
	case lost != nil && lost.decides:
		return nodev1.Stance_STANCE_DECIDES
	case hears:
		return nodev1.Stance_STANCE_HEARS
	case lost != nil && !l.draining.Load() && time.Since(lost.at) < takeoverLimit:
		return nodev1.Stance_STANCE_MISSES
	}
	return nodev1.Stance_STANCE_UNSPECIFIED
}
