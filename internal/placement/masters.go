package placement

import (
	"slices"

	"github.com/spancast/spancast/internal/masters"
	"github.com/spancast/spancast/internal/membership"
	"github.com/spancast/spancast/internal/selection"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	nodev1 "github.com/spancast/spancast/pkg/api/node/v1"
)

// Origins is how the COFs stand.
type Origins struct {
	// Running are the COFs that answer.
	Running []*nodev1.Member
	// Expected reports whether a holder that is not running has been seen lately, and may only be restarting.
	Expected func(holder string) bool
	// Copies is how many COFs on plain disks are to have each master.
	Copies int
}

// Safe reports whether a master is in a bucket, or on a COF that is in service.
func (o Origins) Safe(holders []string) bool {
	return slices.ContainsFunc(holders, masters.IsBucket) || slices.ContainsFunc(o.Running, func(m *nodev1.Member) bool {
		return !m.GetDraining() && slices.Contains(holders, m.GetId())
	})
}

// NextReplica returns the id of the COF that is to copy an asset's master now, if any is.
func (o Origins) NextReplica(a *commonv1.Asset) string {
	holders := a.GetCofs()
	var sources int
	var targets []*nodev1.Member
	for _, m := range o.Running {
		if slices.Contains(holders, membership.HolderOf(m)) {
			sources++
		} else if !m.GetDraining() {
			targets = append(targets, m)
		}
	}
	copies := sources
	for _, holder := range holders {
		if !slices.ContainsFunc(o.Running, func(m *nodev1.Member) bool { return m.GetId() == holder }) && o.Expected(holder) {
			copies++
		}
	}
	if sources == 0 || len(targets) == 0 || slices.ContainsFunc(holders, masters.IsBucket) || o.Safe(holders) && copies >= o.Copies {
		return ""
	}
	return slices.MinFunc(targets, func(x, y *nodev1.Member) int { return selection.ByHash(a.GetVersion(), x.GetId(), y.GetId()) }).GetId()
}
