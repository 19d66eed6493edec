package ccf

import (
	"context"
	"sync"
	"time"

	"github.com/spancast/spancast/internal/node"
)

// stall is a gap between two ticks after which a CCF takes itself to have been frozen.
const stall = 3 * time.Second

// clock notices that this process has been frozen. What it knew before is then older than it seems.
type clock struct {
	mu sync.Mutex
	// frozeAt and wokeAt are of the last freeze.
	tick, frozeAt, wokeAt time.Time
}

func newClock(n *node.Node) *clock {
	c := &clock{}
	n.Go(func(ctx context.Context) error {
		for {
			c.lastAwake()
			select {
			case <-ctx.Done():
				return nil
			case <-time.After(time.Second):
			}
		}
	})
	return c
}

// lastAwake returns the present, or just after a freeze the time at which that began.
func (c *clock) lastAwake() time.Time {
	c.mu.Lock()
	defer c.mu.Unlock()
	now := time.Now()
	if !c.tick.IsZero() && now.Sub(c.tick) > stall {
		c.frozeAt, c.wokeAt = c.tick, now
	}
	if c.tick = now; now.Sub(c.wokeAt) < stall {
		return c.frozeAt
	}
	return now
}
