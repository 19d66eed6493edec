package download

import (
	"cmp"
	"net/netip"
	"sync"
	"time"

	"github.com/spancast/spancast/internal/asset"
)

const (
	// singly is how many of a viewer's answers in one period are reported each by itself.
	singly = 16
	period = 5 * time.Minute
	// silence ends a period early. It is longer than a player waits between segments.
	silence = 30 * time.Second
	// maxViewers is how many have a period at once. The answers of any more are reported singly.
	maxViewers = 100_000
)

// Viewer is whoever downloads one asset from one address.
type Viewer struct {
	// Session is empty for one who came without. Partner is the CDN that asked for it, if any did.
	Session, Partner string
	IP               netip.Addr
	Asset            asset.Key
}

// Delivery is one answer, or the sum of several.
type Delivery struct {
	Viewer
	Bytes int64
	// Broken is why an answer broke off, or the first of them that did.
	Broken string
}

// Tally sums the answers that are too many to report one by one: segments, and floods of ranges.
// Its zero value is ready, and safe for concurrent use.
type Tally struct {
	mu      sync.Mutex
	viewers map[Viewer]*sum
}

type sum struct {
	Delivery
	single, summed int
	began, last    time.Time
}

// Add reports whether it has taken d into a sum. If not, d is for the caller to report.
func (t *Tally) Add(d Delivery, packaged bool, now time.Time) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	s := t.viewers[d.Viewer]
	if s == nil {
		if len(t.viewers) >= maxViewers {
			return false
		}
		if t.viewers == nil {
			t.viewers = map[Viewer]*sum{}
		}
		s = &sum{Delivery: Delivery{Viewer: d.Viewer}, began: now}
		t.viewers[d.Viewer] = s
	}
	if s.last = now; !packaged && s.single < singly {
		s.single++
		return false
	}
	s.summed++
	s.Bytes += d.Bytes
	s.Broken = cmp.Or(s.Broken, d.Broken)
	return true
}

// Due takes out the sums whose period is over, and those of viewers who are gone.
func (t *Tally) Due(now time.Time, gone func(Viewer) bool) (due []Delivery) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for viewer, s := range t.viewers {
		if now.Sub(s.began) >= period || now.Sub(s.last) >= silence || gone(viewer) {
			if delete(t.viewers, viewer); s.summed > 0 {
				due = append(due, s.Delivery)
			}
		}
	}
	return due
}
