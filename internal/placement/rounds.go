package placement

import (
	"context"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/spancast/spancast/internal/config"
	"github.com/spancast/spancast/internal/membership"
)

// roundTick is well below the shortest period that a setting can have.
const roundTick = 250 * time.Millisecond

// Rounds visits each service once in its interval, until ctx ends. An interval of 0 is never.
func Rounds(ctx context.Context, view *membership.View, interval func(*config.Placement) time.Duration, visit func(context.Context, *config.Service)) {
	ticker := time.NewTicker(roundTick)
	defer ticker.Stop()
	for last := map[config.Name]time.Time{}; ; {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		next := make(map[config.Name]time.Time, len(last))
		for service := range view.Now().Config.Services() {
			every := interval(&service.Placement)
			if every == 0 {
				continue
			}
			if next[service.Name] = last[service.Name]; time.Since(last[service.Name]) >= every {
				next[service.Name] = time.Now()
				visit(ctx, service)
			}
		}
		last = next
	}
}

// Each makes a call for every item, side by side, and returns the first failure once all have ended.
func Each[T any](items []T, call func(T) error) error {
	const width = 64
	var calls errgroup.Group
	calls.SetLimit(width)
	for _, item := range items {
		calls.Go(func() error { return call(item) })
	}
	return calls.Wait()
}
