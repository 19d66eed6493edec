package cdncf

import (
	"context"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/config"
	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/jobs"
	"github.com/spancast/spancast/internal/membership"
	"github.com/spancast/spancast/internal/node"
	"github.com/spancast/spancast/internal/placement"
	"github.com/spancast/spancast/internal/role"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	qqv1 "github.com/spancast/spancast/pkg/api/qq/v1"
	yqv1 "github.com/spancast/spancast/pkg/api/yq/v1"
	ysv1 "github.com/spancast/spancast/pkg/api/ys/v1"
)

// placer is the CDNCF's part in deploying, copying and removing content.
type placer struct {
	*router
	node *node.Node
	// pending gives the assets that have an open job.
	pending func() map[asset.Key]bool
}

func servePlacement(n *node.Node, r *router) *placer {
	p := &placer{router: r, node: n}
	qqv1.RegisterCdncfServiceServer(n.Server, qqPlacement{placer: p})
	yqv1.RegisterPlacementServiceServer(n.Server, yqPlacement{placer: p})
	p.pending = jobs.Worker{Takes: p.takes, Attempt: p.attempt}.Start(n)
	n.Go(p.monitor)
	return p
}

// acquisitionFor says where a cluster is to get an asset that it lacks: from other CDFs, if the service
// relays (7.9.4.1) or the master has gone. It returns nil for the origin.
func (p *placer) acquisitionFor(a *commonv1.Asset, cluster string) *commonv1.Acquisition {
	if len(a.GetCofs()) > 0 && p.view.Now().Config.Placement(a.GetKey().GetService()).Relay != config.On {
		return nil
	}
	return &commonv1.Acquisition{Cdfs: placement.Sources(p.reports.Copies(a), &commonv1.NodeRef{Cluster: cluster})}
}

func (p *placer) ccfOf(cluster string) ysv1.PlacementServiceClient {
	return ysv1.NewPlacementServiceClient(p.peers.To(membership.Selector{Role: role.CCF, Cluster: cluster}))
}

func (p *placer) inCharge(cluster string) bool { return p.view.Now().Config.Manages(p.region, cluster) }

func (p *placer) checkInCharge(cluster string) error {
	if cluster == "" || !p.inCharge(cluster) {
		return fault.New(fault.Forbidden, "the CDNCF %s does not manage the cluster %q", p.node.Config.ID, cluster)
	}
	return nil
}

func (p *placer) removeFrom(ctx context.Context, clusters []string, removal *commonv1.Removal) error {
	return placement.Each(clusters, func(cluster string) error {
		_, err := p.ccfOf(cluster).RemoveContent(ctx, &ysv1.RemoveContentRequest{Removal: removal})
		return err
	})
}

type qqPlacement struct {
	qqv1.UnimplementedCdncfServiceServer
	*placer
}

func (s qqPlacement) DeployContent(ctx context.Context, r *qqv1.DeployContentRequest) (*qqv1.DeployContentResponse, error) {
	t, answer := r.GetTransfer(), &qqv1.DeployContentResponse{}
	for _, cluster := range r.GetClusters() {
		if err := placement.CheckCluster(s.view.Now().Config, t.GetAsset().GetKey().GetService(), cluster); err != nil {
			return nil, err
		}
	}
	for _, cluster := range r.GetClusters() {
		receivers, err := s.deploy(ctx, cluster, t)
		if err != nil {
			return nil, err
		}
		answer.Receivers = append(answer.Receivers, receivers...)
	}
	return answer, nil
}

// deploy leaves the start of a push to its sender (7.8.2.2).
func (p *placer) deploy(ctx context.Context, cluster string, t *commonv1.Transfer) ([]*commonv1.NodeRef, error) {
	if t.GetPush() {
		picked, err := p.ccfOf(cluster).SelectReceivers(ctx, &ysv1.SelectReceiversRequest{Transfer: t})
		return picked.GetReceivers(), err
	}
	started, err := p.ccfOf(cluster).DeployContent(ctx, &ysv1.DeployContentRequest{Transfer: t})
	return started.GetReceivers(), err
}

func (s qqPlacement) RemoveContent(ctx context.Context, r *qqv1.RemoveContentRequest) (*qqv1.RemoveContentResponse, error) {
	return &qqv1.RemoveContentResponse{}, s.removeFrom(ctx, r.GetClusters(), r.GetRemoval())
}

type yqPlacement struct {
	yqv1.UnimplementedPlacementServiceServer
	*placer
}

func (s yqPlacement) SelectSender(ctx context.Context, r *yqv1.SelectSenderRequest) (*yqv1.SelectSenderResponse, error) {
	if err := s.checkInCharge(r.GetCluster()); err != nil {
		return nil, err
	}
	picked, err := s.ccfOf(r.GetCluster()).SelectSender(ctx, &ysv1.SelectSenderRequest{Transfer: r.GetTransfer()})
	return &yqv1.SelectSenderResponse{Sender: picked.GetSender()}, err
}

func (s yqPlacement) SendContent(ctx context.Context, r *yqv1.SendContentRequest) (*yqv1.SendContentResponse, error) {
	cluster := r.GetTransfer().GetSender().GetCluster()
	if err := s.checkInCharge(cluster); err != nil {
		return nil, err
	}
	_, err := s.ccfOf(cluster).SendContent(ctx, &ysv1.SendContentRequest{Transfer: r.GetTransfer()})
	return &yqv1.SendContentResponse{}, err
}
