// Package usage counts the requests for each asset on one CDF (7.9).
package usage

import (
	"maps"
	"math"
	"sync"
	"time"

	"github.com/spancast/spancast/internal/asset"
)

// Counts is safe for concurrent use. Its zero value is ready.
type Counts struct {
	mu     sync.Mutex
	assets map[asset.Key]*count
}

// count has two periods. The older one is weighed by how much of it a period that ends now covers.
type count struct {
	// since is when counting began, and last the time of the latest request, or else since.
	since, last time.Time
	// began is the start of the current period.
	began             time.Time
	previous, current int64
}

func (c *Counts) of(key asset.Key, period time.Duration, now time.Time) *count {
	n := c.assets[key]
	if n == nil {
		if n = (&count{since: now, last: now, began: now}); c.assets == nil {
			c.assets = map[asset.Key]*count{}
		}
		c.assets[key] = n
	}
	switch age := now.Sub(n.began); {
	case period == 0:
	case age >= 2*period:
		n.began, n.previous, n.current = now, 0, 0
	case age >= period:
		n.began, n.previous, n.current = n.began.Add(period), n.current, 0
	}
	return n
}

// Add counts one request.
func (c *Counts) Add(key asset.Key, period time.Duration, now time.Time) {
	c.mu.Lock()
	defer c.mu.Unlock()
	n := c.of(key, period, now)
	n.current, n.last = n.current+1, now
}

// Requests returns the count for the period before now, and whether all of that was watched. Asking
// about an asset starts the watch.
func (c *Counts) Requests(key asset.Key, period time.Duration, now time.Time) (requests int64, settled bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	n := c.of(key, period, now)
	left := 1 - min(max(float64(now.Sub(n.began)), 0)/float64(max(period, 1)), 1)
	return n.current + int64(math.Ceil(float64(n.previous)*left)), now.Sub(n.since) >= period
}

// Idle returns how long an asset has been watched without a request. Asking starts the watch, and
// busy starts it again.
func (c *Counts) Idle(key asset.Key, busy bool, now time.Time) time.Duration {
	c.mu.Lock()
	defer c.mu.Unlock()
	n := c.of(key, 0, now)
	if busy {
		n.last = now
	}
	return now.Sub(n.last)
}

// Forget drops an asset's count.
func (c *Counts) Forget(key asset.Key) {
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.assets, key)
}

// Prune drops the counts of assets that have had no request for as long as keep says.
func (c *Counts) Prune(now time.Time, keep func(asset.Key) time.Duration) {
	c.mu.Lock()
	defer c.mu.Unlock()
	maps.DeleteFunc(c.assets, func(key asset.Key, n *count) bool { return now.Sub(n.last) >= keep(key) })
}
