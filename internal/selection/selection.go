// Package selection decides where a viewer goes (TS 182 019 5.2.1 and 5.2.2). It does no I/O, and
// every door uses it, so all give one answer for one snapshot.
package selection

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/cespare/xxhash/v2"

	"github.com/spancast/spancast/internal/admission"
	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/config"
	"github.com/spancast/spancast/internal/fault"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
)

// loadedPercent is the share of its sessions or bit rate beyond which a CDF loses new viewers to its peers.
const loadedPercent = 90

// Request is a viewer's wish, and what is known of the CDN.
type Request struct {
	Viewer netip.Addr
	Asset  asset.Key
	Demand admission.Demand
	CDFs   []*commonv1.CdfStatus
	// Copies are those of the asset's current version.
	Copies []*commonv1.Copy
	// Failing has the CDFs that have failed too often lately.
	Failing map[string]bool
	// Region is that of the CDNCF that decides.
	Region string
}

// Cluster is a place for the viewer.
type Cluster struct {
	Name string
	// CDFs are in the order in which to try them.
	CDFs []*commonv1.CdfStatus
	// Full says that no CDF had room at its last report.
	Full bool
	// Why is the reason in words, which holds if the clusters before this one were passed over.
	Why string

	inZone, holds, own, loaded bool
}

// Clusters ranks the clusters that may serve a request: those with room, then the viewer's
// coverage zone, then those not loaded, then those that hold the asset, then the CDNCF's own, then
// by a hash of the asset's name. A full cluster stays in the list,
// since a report is a moment old and the CDF has the last word.
func Clusters(live *config.Live, r Request) ([]Cluster, error) {
	service, err := live.Service(r.Asset.Service)
	if err != nil {
		return nil, err
	}
	members := map[string][]*commonv1.CdfStatus{}
	for _, cdf := range CDFs(r) {
		if name := cdf.GetNode().GetCluster(); service.Uses(name) {
			members[name] = append(members[name], cdf)
		}
	}
	if len(members) == 0 {
		return nil, noCDF(service)
	}
	zone, _ := live.Zone(r.Viewer)
	clusters := make([]Cluster, 0, len(members))
	for name, cdfs := range members {
		holds := slices.ContainsFunc(r.Copies, func(c *commonv1.Copy) bool { return c.GetCdf().GetCluster() == name })
		clusters = append(clusters, Cluster{
			Name: name, CDFs: cdfs, Full: r.full(cdfs[0]), inZone: name == string(zone.Cluster), holds: holds,
			own: live.Manages(r.Region, name), loaded: loaded(cdfs[0]),
		})
	}
	slices.SortFunc(clusters, func(a, b Cluster) int {
		return cmp.Or(prefer(!a.Full, !b.Full), prefer(a.inZone, b.inZone), prefer(!a.loaded, !b.loaded), prefer(a.holds, b.holds),
			prefer(a.own, b.own), ByHash(r.Asset.String(), a.Name, b.Name))
	})
	for i := range clusters {
		clusters[i].Why = why(clusters[i], zone)
	}
	return clusters, nil
}

func noCDF(service *config.Service) error {
	if len(service.Clusters) == 0 {
		return fault.New(fault.Unavailable, "no cluster has both a CCF and a CDF running")
	}
	return fault.New(fault.Unavailable, "no cluster of the service %q has both a CCF and a CDF running: %s", service.Name, service.Clusters)
}

func why(c Cluster, zone config.Zone) string {
	if c.inZone {
		return fmt.Sprintf("the viewer is in the coverage zone %s", zone.Network)
	}
	reasons := []string{"the viewer is in no coverage zone", "the asset's name hashes to " + c.Name}
	if zone.Cluster != "" {
		reasons[0] = fmt.Sprintf("%s, of the viewer's coverage zone %s, cannot serve", zone.Cluster, zone.Network)
	}
	if c.holds {
		reasons[1] = c.Name + " has the asset"
	}
	return strings.Join(reasons, ", and ")
}

// CDFs ranks the CDFs that are not draining: those with room, then those not failing, then those
// not loaded, then those that hold the asset, then by a hash of its name.
// So an asset stays on one CDF until that is loaded.
func CDFs(r Request) []*commonv1.CdfStatus {
	holds := make(map[string]bool, len(r.Copies))
	for _, c := range r.Copies {
		holds[c.GetCdf().GetId()] = true
	}
	name := r.Asset.String()
	cdfs := slices.DeleteFunc(slices.Clone(r.CDFs), (*commonv1.CdfStatus).GetDraining)
	slices.SortFunc(cdfs, func(a, b *commonv1.CdfStatus) int {
		idA, idB := a.GetNode().GetId(), b.GetNode().GetId()
		return cmp.Or(prefer(!r.full(a), !r.full(b)), prefer(!r.Failing[idA], !r.Failing[idB]), prefer(!loaded(a), !loaded(b)),
			prefer(holds[idA], holds[idB]), ByHash(name, idA, idB))
	})
	return cdfs
}

// ErrFull is the refusal when every cluster is full.
var ErrFull = fault.New(fault.Full, "the CDN is full: every CDF that may serve this asset is at its limit of sessions or bit rate")

func (r Request) full(c *commonv1.CdfStatus) bool {
	capacity, taken := admission.Of(c)
	return !capacity.Fits(taken, admission.Load{Sessions: 1, BitRate: capacity.Promise(r.Demand)}, r.Demand.Priority)
}

func loaded(c *commonv1.CdfStatus) bool {
	return c.GetSessions()*100 >= c.GetMaxSessions()*loadedPercent ||
		c.GetMaxBitRate() > 0 && c.GetBitRate()*100 >= c.GetMaxBitRate()*loadedPercent
}

func prefer(a, b bool) int {
	switch {
	case a == b:
		return 0
	case a:
		return -1
	}
	return 1
}

// ByHash orders two nodes for a name by rendezvous hashing: when a node comes or goes, only its
// own names move.
func ByHash(name, a, b string) int {
	return cmp.Or(cmp.Compare(xxhash.Sum64String(a+"/"+name), xxhash.Sum64String(b+"/"+name)), cmp.Compare(a, b))
}
