package cdncf

import (
	"context"
	"maps"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/config"
	"github.com/spancast/spancast/internal/jobs"
	"github.com/spancast/spancast/internal/placement"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	ysv1 "github.com/spancast/spancast/pkg/api/ys/v1"
)

const (
	// usageBatch is how many assets one request to a CCF asks about.
	usageBatch = 1000
	// maxAdjustments is how many jobs one service gets in a period. The rest wait for the next.
	maxAdjustments = 100
)

// monitor compares each service's usage with its thresholds, once a period (7.9).
func (p *placer) monitor(ctx context.Context) error {
	placement.Rounds(ctx, p.view, func(policy *config.Placement) time.Duration { return time.Duration(policy.Usage.Period) }, p.adjust)
	return nil
}

func (p *placer) adjust(ctx context.Context, service *config.Service) {
	// A job that ends during the survey may not show in it, so the jobs are read first.
	pending, left := p.pending(), maxAdjustments
	held, sizes := p.survey(ctx, service)
	for key, known := range held {
		if pending[key] {
			continue
		}
		var clusters []placement.Cluster
		for name, cdfs := range sizes {
			c := known[name]
			c.Name, c.CDFs = name, cdfs
			clusters = append(clusters, c)
		}
		task, why := placement.Adjust(key, service.Placement.Usage, clusters)
		if task == nil {
			continue
		}
		if err := p.submit(ctx, service, key, task, why); err != nil && ctx.Err() == nil {
			p.node.Log.Warn("cannot act on an asset's usage", "asset", key, "error", err)
		}
		if left--; left == 0 {
			return
		}
	}
}

// survey returns what each of this CDNCF's clusters has of each asset, and how many CDFs those have.
// A centre cache is left out, since its copies are there for other clusters.
func (p *placer) survey(ctx context.Context, service *config.Service) (held map[asset.Key]map[string]placement.Cluster, sizes map[string]int) {
	held, sizes = map[asset.Key]map[string]placement.Cluster{}, map[string]int{}
	for _, cdf := range p.reports.CDFs() {
		if name := cdf.GetNode().GetCluster(); !cdf.GetDraining() && service.Uses(name) && p.inCharge(name) && config.Name(name) != service.Placement.CentreCache {
			sizes[name]++
		}
	}
	keys := map[string][]*commonv1.AssetKey{}
	for _, found := range p.reports.CopiesIn(string(service.Name)) {
		key, name := asset.KeyOf(found.GetAsset()), found.GetCdf().GetCluster()
		if sizes[name] == 0 {
			continue
		}
		if held[key] == nil {
			held[key] = map[string]placement.Cluster{}
		}
		c := held[key][name]
		if len(c.Copies) == 0 {
			keys[name] = append(keys[name], found.GetAsset())
		}
		// It stays unsettled if the CCF does not answer.
		held[key][name] = placement.Cluster{Copies: append(c.Copies, found), Usage: &commonv1.Usage{Unsettled: true}}
	}
	var mu sync.Mutex
	err := placement.Each(slices.Collect(maps.Keys(keys)), func(name string) error {
		for batch := range slices.Chunk(keys[name], usageBatch) {
			answer, err := p.ccfOf(name).GetUsage(ctx, &ysv1.GetUsageRequest{Keys: batch})
			if err != nil {
				return err
			}
			mu.Lock()
			for _, counted := range answer.GetUsage() {
				if known := held[asset.KeyOf(counted.GetKey())]; known != nil {
					known[name] = placement.Cluster{Copies: known[name].Copies, Usage: counted}
				}
			}
			mu.Unlock()
		}
		return nil
	})
	if err != nil {
		p.node.Log.Debug("a cluster did not give its usage", "service", service.Name, "error", err)
	}
	return held, sizes
}

// submit stores the job. Replicas that come to the same task in one period store it once.
func (p *placer) submit(ctx context.Context, service *config.Service, key asset.Key, task *commonv1.Task, why string) error {
	located, err := p.assets.Get(ctx, key)
	if err != nil {
		return err
	}
	// What was counted may be no more than the leftovers of a replaced version.
	if len(p.reports.Copies(located.GetAsset())) == 0 {
		return nil
	}
	task.Push = task.GetKind() == commonv1.TaskKind_TASK_KIND_COPY && service.Placement.Transfer == config.Push
	period := strconv.FormatInt(time.Now().UnixNano()/int64(service.Placement.Usage.Period), 10)
	_, err = jobs.Submit(ctx, p.node.Etcd, jobs.New(located.GetAsset(), task, period, why))
	return err
}
