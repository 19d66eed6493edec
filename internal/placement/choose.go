// Package placement decides where copies go, where they come from and which may be removed (7.8 to
// 7.10). Its decisions do no I/O.
package placement

import (
	"cmp"
	"slices"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/config"
	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/membership"
	"github.com/spancast/spancast/internal/role"
	"github.com/spancast/spancast/internal/selection"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
)

// maxSources is how many CDFs a reader is told of.
const maxSources = 3

// Arrived reports whether a copy is all that a transfer was to make.
func Arrived(c *commonv1.Copy, cache bool) bool {
	return c.GetIntact() && !c.GetUpload() || cache && c.GetComplete()
}

// On returns the copy that a CDF has, or nil.
func On(copies []*commonv1.Copy, cdf string) *commonv1.Copy {
	if i := slices.IndexFunc(copies, func(c *commonv1.Copy) bool { return c.GetCdf().GetId() == cdf }); i >= 0 {
		return copies[i]
	}
	return nil
}

// Lacking returns the receivers on which a transfer has not Arrived.
func Lacking(receivers []*commonv1.NodeRef, copies []*commonv1.Copy, cache bool) []*commonv1.NodeRef {
	return slices.DeleteFunc(slices.Clone(receivers), func(cdf *commonv1.NodeRef) bool { return Arrived(On(copies, cdf.GetId()), cache) })
}

// rank is lowest for the first test that holds.
func rank(tests ...bool) int {
	if i := slices.Index(tests, true); i >= 0 {
		return i
	}
	return len(tests)
}

// Receivers picks up to count CDFs to hold an asset: those that have most of it, and then by the hash
// that viewers are routed by. So asking again gives the same CDFs.
func Receivers(key asset.Key, cdfs []*commonv1.CdfStatus, copies []*commonv1.Copy, count int) (picked []*commonv1.NodeRef) {
	standing := map[string]int{}
	for _, cdf := range cdfs {
		if !cdf.GetDraining() {
			c := On(copies, cdf.GetNode().GetId())
			standing[cdf.GetNode().GetId()] = rank(c.GetIntact(), c.GetDeployment() != 0, c.GetComplete(), c != nil)
			picked = append(picked, cdf.GetNode())
		}
	}
	slices.SortFunc(picked, func(a, b *commonv1.NodeRef) int {
		return cmp.Or(standing[a.GetId()]-standing[b.GetId()], selection.ByHash(key.String(), a.GetId(), b.GetId()))
	})
	return picked[:min(count, len(picked))]
}

// Senders ranks the CDFs that a reader can get an asset from: those of its own cluster, then those
// with every rendition, then by a hash that spreads readers over them.
func Senders(copies []*commonv1.Copy, reader *commonv1.NodeRef) (senders []*commonv1.NodeRef) {
	usable := slices.DeleteFunc(slices.Clone(copies), func(c *commonv1.Copy) bool {
		return !c.GetComplete() || c.GetCdf().GetId() == reader.GetId()
	})
	standing := func(c *commonv1.Copy) int {
		near := c.GetCdf().GetCluster() == reader.GetCluster()
		return rank(near && c.GetIntact(), near, c.GetIntact())
	}
	slices.SortFunc(usable, func(a, b *commonv1.Copy) int {
		return cmp.Or(standing(a)-standing(b), selection.ByHash(reader.GetCluster()+"/"+reader.GetId(), a.GetCdf().GetId(), b.GetCdf().GetId()))
	})
	for _, c := range usable {
		senders = append(senders, c.GetCdf())
	}
	return senders
}

// Sources returns the ids of the best few Senders. If any copy is intact, one of them has such a
// copy, since cache may lack the other renditions.
func Sources(copies []*commonv1.Copy, reader *commonv1.NodeRef) (ids []string) {
	intact := false
	for _, cdf := range Senders(copies, reader) {
		switch whole := On(copies, cdf.GetId()).GetIntact(); {
		case len(ids) < maxSources:
			ids, intact = append(ids, cdf.GetId()), intact || whole
		case whole && !intact:
			ids[maxSources-1], intact = cdf.GetId(), true
		}
	}
	return ids
}

// CheckRemains refuses a removal that leaves an asset with these masters and copies, if it could then
// be lost. Cache does not count, since it may be evicted at any time.
func CheckRemains(a *commonv1.Asset, cofs []string, copies []*commonv1.Copy) error {
	if len(cofs) > 0 || a.GetPartner() != "" || slices.ContainsFunc(copies, (*commonv1.Copy).GetIntact) {
		return nil
	}
	return fault.New(fault.InUse, "that would leave %q with no master and no deployed copy on a running CDF; deploy another first, or remove the asset itself", a.GetKey().GetId())
}

// CheckMaster refuses to make a master of a partner's asset, unless that has been agreed.
func CheckMaster(live *config.Live, a *commonv1.Asset) error {
	if p := live.Partner(a.GetPartner()); a.GetPartner() != "" && (p == nil || !p.Use.HasMasters(a.GetKey().GetService())) {
		return fault.New(fault.Forbidden, "%q is of the partner %s, whose use.masters lacks its service", a.GetKey().GetId(), a.GetPartner())
	}
	return nil
}

// CheckCluster refuses a cluster that may not hold a service's assets.
func CheckCluster(live *config.Live, service, cluster string) error {
	s, err := live.Service(service)
	if err == nil && !s.Stores(cluster) {
		err = fault.New(fault.Forbidden, "the service %q may not use the cluster %q", service, cluster)
	}
	return err
}

// Controller picks the CDNCFs that manage a cluster: those of its region, or else one of no region.
func Controller(now *membership.Snapshot, cluster string) membership.Selector {
	own := membership.Selector{Role: role.CDNCF, Cluster: now.Config.RegionOf(cluster)}
	if len(now.Members(own)) == 0 {
		for _, m := range now.Members(membership.Selector{Role: role.CDNCF}) {
			if m.GetCluster() == "" {
				return membership.Selector{Role: role.CDNCF, ID: m.GetId()}
			}
		}
	}
	return own
}
