package cdf

import (
	"context"
	"time"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/config"
	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/placement"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	ypv1 "github.com/spancast/spancast/pkg/api/yp/v1"
)

const (
	// expiryChecks is how often cache is looked over within a service's expire_after.
	expiryChecks = 10
	pruneEvery   = time.Minute
)

// count notes a request for an asset, if its service has a use for that.
func (e *edge) count(key asset.Key) {
	if policy := e.view.Now().Config.Placement(key.Service); policy.Usage.Period > 0 || policy.ExpireAfter > 0 {
		e.usage.Add(key, time.Duration(policy.Usage.Period), time.Now())
	}
}

func (p *placer) GetUsage(_ context.Context, r *ypv1.GetUsageRequest) (*ypv1.GetUsageResponse, error) {
	answer, live, now := &ypv1.GetUsageResponse{}, p.view.Now().Config, time.Now()
	for _, name := range r.GetKeys() {
		key := asset.KeyOf(name)
		requests, settled := p.usage.Requests(key, time.Duration(live.Placement(key.Service).Usage.Period), now)
		answer.Usage = append(answer.Usage, &commonv1.Usage{Key: name, Requests: requests, Unsettled: !settled || p.library.InUse(key)})
	}
	return answer, nil
}

// expire asks the CCF to remove the cache that has lain unused for too long (7.10.5).
func (p *placer) expire(ctx context.Context) error {
	interval := func(policy *config.Placement) time.Duration { return time.Duration(policy.ExpireAfter) / expiryChecks }
	placement.Rounds(ctx, p.view, interval, func(ctx context.Context, service *config.Service) {
		for _, held := range p.library.Cached(string(service.Name)) {
			key := asset.KeyOf(held.GetAsset())
			if p.usage.Idle(key, p.library.InUse(key), time.Now()) < time.Duration(service.Placement.ExpireAfter) {
				continue
			}
			removal := &commonv1.Removal{Key: held.GetAsset(), Version: held.GetVersion(), Cdf: p.id, CacheOnly: true}
			if _, err := p.ccf.RequestRemoval(ctx, &ypv1.RequestRemovalRequest{Removal: removal}); err != nil {
				p.log.Debug("an expired copy stays", "asset", key, "error", err)
				if fault.Of(err) != fault.InUse {
					return
				}
			}
		}
	})
	return nil
}

// prune forgets a count once every setting has had the time to act on it.
func (p *placer) prune(ctx context.Context) error {
	for {
		select {
		case <-ctx.Done():
			return nil
		case now := <-time.After(pruneEvery):
			live := p.view.Now().Config
			p.usage.Prune(now, func(key asset.Key) time.Duration {
				policy := live.Placement(key.Service)
				return 4 * time.Duration(max(policy.Usage.Period, policy.ExpireAfter))
			})
		}
	}
}
