package placement

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/config"
	"github.com/spancast/spancast/internal/selection"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
)

// Cluster is what a CDNCF knows of one asset in one of its clusters.
type Cluster struct {
	Name string
	// CDFs counts those that can take a copy.
	CDFs   int
	Copies []*commonv1.Copy
	// Usage is nil where there is no copy, and so nothing to ask about.
	Usage *commonv1.Usage
}

func (c Cluster) complete() (n int) {
	for _, held := range c.Copies {
		if held.GetComplete() {
			n++
		}
	}
	return n
}

// Adjust returns the task that an asset's usage calls for (7.9), and why, or else nil. The task lacks
// the asset's name. Removal goes by the requests of all clusters together: a new copy may get none of
// its own for a while, and would otherwise be removed and made again without end.
func Adjust(key asset.Key, limits config.Usage, clusters []Cluster) (task *commonv1.Task, why string) {
	var requests, copies int64
	for _, c := range clusters {
		requests, copies = requests+c.Usage.GetRequests(), copies+int64(c.complete())
	}
	counted := fmt.Sprintf("%d requests in %v", requests, time.Duration(limits.Period))
	switch {
	case limits.CopyAbove > 0 && copies > 0 && requests > copies*int64(limits.CopyAbove):
		return oneMore(key, clusters), counted + ", above copy_above"
	case requests < int64(limits.RemoveBelow):
		return withoutCache(clusters), counted + ", below remove_below"
	}
	return nil, ""
}

// oneMore adds a copy to the busiest cluster that has a CDF without one (7.9.1), and failing that to
// a cluster that has none (7.9.2).
func oneMore(key asset.Key, clusters []Cluster) *commonv1.Task {
	open := slices.DeleteFunc(slices.Clone(clusters), func(c Cluster) bool { return c.complete() >= c.CDFs })
	if len(open) == 0 {
		return nil
	}
	to := slices.MinFunc(open, func(a, b Cluster) int {
		return cmp.Or(cmp.Compare(b.Usage.GetRequests(), a.Usage.GetRequests()), a.complete()-b.complete(), selection.ByHash(key.String(), a.Name, b.Name))
	})
	task := &commonv1.Task{Kind: commonv1.TaskKind_TASK_KIND_COPY, Clusters: []string{to.Name}, Copies: int32(to.complete() + 1), Cache: true}
	if to.complete() > 0 {
		task.FromCluster = to.Name
	}
	return task
}

func withoutCache(clusters []Cluster) *commonv1.Task {
	var from []string
	for _, c := range clusters {
		if c.Usage.GetUnsettled() {
			return nil
		}
		if slices.ContainsFunc(c.Copies, func(held *commonv1.Copy) bool { return held.GetDeployment() == 0 }) {
			from = append(from, c.Name)
		}
	}
	if len(from) == 0 {
		return nil
	}
	slices.Sort(from)
	return &commonv1.Task{Kind: commonv1.TaskKind_TASK_KIND_REMOVE_FROM_CLUSTER, Clusters: from, Cache: true}
}
