package usage

import (
	"testing"
	"time"

	"github.com/spancast/spancast/internal/asset"
)

func TestRequestsFadeOverOnePeriod(t *testing.T) {
	var c Counts
	key, start := asset.NewKey("", "film"), time.Now()
	for range 100 {
		c.Add(key, time.Minute, start)
	}
	for _, step := range []struct {
		after    time.Duration
		requests int64
		settled  bool
	}{{30 * time.Second, 100, false}, {time.Minute, 100, true}, {105 * time.Second, 25, true}, {2 * time.Minute, 0, true}} {
		if requests, settled := c.Requests(key, time.Minute, start.Add(step.after)); requests != step.requests || settled != step.settled {
			t.Errorf("after %v: got %d and %v, want %+v", step.after, requests, settled, step)
		}
	}
	if idle := c.Idle(key, false, start.Add(time.Hour)); idle != time.Hour {
		t.Errorf("it has been idle for %v", idle)
	}
	if idle := c.Idle(key, true, start.Add(time.Hour)); idle != 0 {
		t.Errorf("while it is being delivered, it has been idle for %v", idle)
	}
}
