package cdncf

import (
	"context"
	"net/netip"
	"slices"

	"github.com/spancast/spancast/internal/admission"
	"github.com/spancast/spancast/internal/answers"
	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/irregular"
	"github.com/spancast/spancast/internal/membership"
	"github.com/spancast/spancast/internal/partner"
	"github.com/spancast/spancast/internal/report"
	"github.com/spancast/spancast/internal/role"
	"github.com/spancast/spancast/internal/selection"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	nodev1 "github.com/spancast/spancast/pkg/api/node/v1"
	qqv1 "github.com/spancast/spancast/pkg/api/qq/v1"
	ysv1 "github.com/spancast/spancast/pkg/api/ys/v1"
)

// maxTries is how many clusters and regions one request is offered to.
const maxTries = 3

type router struct {
	// region is empty for a CDNCF that manages every cluster.
	region   string
	partners *partner.Links
	placer   *placer
	detector *irregular.Detector
	view     *membership.View
	peers    *membership.Dialer
	reports  *report.Receiver
	assets   *answers.Kept[*qqv1.LocateAssetResponse]
}

// route is an asset, and the clusters to try for it.
type route struct {
	asset    *commonv1.Asset
	clusters []selection.Cluster
}

// forPlatform routes a Cu or Qc request. As in 7.1.1, it asks the ALF each time.
func (r *router) forPlatform(ctx context.Context, key asset.Key, ue *commonv1.Ue, mode commonv1.DeliveryMode, qos *commonv1.Qos) (route, error) {
	viewer, err := netip.ParseAddr(ue.GetIp())
	if err != nil {
		return route{}, fault.New(fault.BadField, "ue.ip: must be a valid IP address")
	}
	if _, err := r.view.Now().Config.Service(key.Service); err != nil {
		return route{}, err
	}
	located, err := r.assets.Refresh(ctx, key)
	if mode == uploading {
		err = admission.CheckUnused(key, err)
	}
	if err != nil {
		return route{}, err
	}
	return r.choose(viewer, key, located.GetAsset(), located.GetCopies(), mode, qos)
}

// forViewer routes a request that is answered by a redirect (7.1.5). Once the asset is known it
// makes no call: the CCFs' reports say where the copies are.
func (r *router) forViewer(ctx context.Context, key asset.Key, viewer netip.Addr, mode commonv1.DeliveryMode) (route, error) {
	located, err := r.assets.Get(ctx, key)
	if err != nil {
		return route{}, err
	}
	return r.choose(viewer, key, located.GetAsset(), r.reports.Copies(located.GetAsset()), mode, nil)
}

// keptRecord stands in for the ALF with the record that a CDF keeps with its copy. It returns nil if none has one.
func (r *router) keptRecord(ctx context.Context, key asset.Key, minRevision int64) *commonv1.Asset {
	asked := map[string]bool{}
	for _, held := range r.reports.AllCopies(key) {
		if cluster := held.GetCdf().GetCluster(); !asked[cluster] && len(asked) < maxTries {
			asked[cluster] = true
			if kept, err := r.ccf(cluster).GetRecord(ctx, &ysv1.GetRecordRequest{Key: key.Proto(), MinRevision: minRevision}); err == nil {
				return kept.GetAsset()
			}
		}
	}
	return nil
}

// serving returns a cluster's CCFs that report, without those that are drained unless no other is left.
func (r *router) serving(cluster string) []*nodev1.Member {
	ccfs := slices.DeleteFunc(r.view.Now().Members(membership.Selector{Role: role.CCF, Cluster: cluster}), func(m *nodev1.Member) bool { return !r.reports.Hears(m.GetId()) })
	return membership.InService(ccfs)
}

// choose takes no asset for an upload.
func (r *router) choose(viewer netip.Addr, key asset.Key, a *commonv1.Asset, copies []*commonv1.Copy, mode commonv1.DeliveryMode, qos *commonv1.Qos) (route, error) {
	live := r.view.Now().Config
	clusters, err := selection.Clusters(live, selection.Request{
		Viewer: viewer, Asset: key, Demand: admission.DemandOf(live.QoS(key.Service), a, mode, qos), CDFs: r.reports.CDFs(), Copies: copies,
		Region: r.region,
	})
	return route{a, clusters}, err
}
