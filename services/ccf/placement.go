package ccf

import (
	"cmp"
	"context"
	"log/slog"
	"slices"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/config"
	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/membership"
	"github.com/spancast/spancast/internal/node"
	"github.com/spancast/spancast/internal/placement"
	"github.com/spancast/spancast/internal/role"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	ypv1 "github.com/spancast/spancast/pkg/api/yp/v1"
	ysv1 "github.com/spancast/spancast/pkg/api/ys/v1"
	yyv1 "github.com/spancast/spancast/pkg/api/yy/v1"
)

// placer is the CCF's part in acquiring, copying and removing content.
type placer struct {
	*controller
	log *slog.Logger
}

func servePlacement(n *node.Node, c *controller) *placer {
	p := &placer{controller: c, log: n.Log}
	ysv1.RegisterPlacementServiceServer(n.Server, ysPlacement{placer: p})
	ypv1.RegisterCcfPlacementServiceServer(n.Server, ypPlacement{placer: p})
	return p
}

func (p *placer) storeOf(cdf string) ypv1.CdfPlacementServiceClient {
	return ypv1.NewCdfPlacementServiceClient(p.peers.To(membership.Selector{Role: role.CDF, ID: cdf}))
}

func (p *placer) late(service string) bool {
	return p.view.Now().Config.Placement(service).Acquisition == config.Late
}

// beforeSession is called before a new session is offered to a CDF. It orders early acquisition
// (7.1.2.1), unless the CDF has reported all of the asset.
func (p *placer) beforeSession(ctx context.Context, cdf string, terms *commonv1.SessionTerms) error {
	a := terms.GetAsset()
	if p.late(a.GetKey().GetService()) || placement.On(p.reports.Copies(a), cdf).GetComplete() {
		return nil
	}
	_, err := p.storeOf(cdf).AcquireContent(ctx, &ypv1.AcquireContentRequest{
		Subject: &ypv1.AcquireContentRequest_Asset{Asset: a}, Acquisition: terms.GetAcquisition(),
	})
	return err
}

// beforeDelivery is called when a viewer's connection through this CCF starts to be relayed. It orders
// late acquisition (7.1.2.2). Should that fail, the CDF still fetches what the viewer asks for.
func (p *placer) beforeDelivery(ctx context.Context, session *commonv1.OpenSession) {
	claims, err := p.view.Now().SessionKey.Check(session.GetSessionId())
	if err != nil || !p.late(claims.Asset.Service) {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, p.tryTimeout)
	defer cancel()
	order := &ypv1.AcquireContentRequest{Subject: &ypv1.AcquireContentRequest_SessionId{SessionId: session.GetSessionId()}}
	if _, err := p.storeOf(session.GetCdf().GetId()).AcquireContent(ctx, order); err != nil {
		p.log.Debug("late acquisition was not ordered", "asset", claims.Asset, "error", err)
	}
}

type ypPlacement struct {
	ypv1.UnimplementedCcfPlacementServiceServer
	*placer
}

// LocateCopies falls back on the cluster's own copies while no ALF answers.
func (s ypPlacement) LocateCopies(ctx context.Context, r *ypv1.LocateCopiesRequest) (*ypv1.LocateCopiesResponse, error) {
	found, err := s.alf.LocateCopies(ctx, &yyv1.LocateCopiesRequest{Key: r.GetKey(), Version: r.GetVersion(), Reader: r.GetReader()})
	if err == nil {
		return &ypv1.LocateCopiesResponse{Cdfs: found.GetCdfs(), PartnerNodes: found.GetPartnerNodes()}, nil
	}
	if near := placement.Sources(s.reports.CopiesOf(r.GetKey(), r.GetVersion()), r.GetReader()); len(near) > 0 {
		return &ypv1.LocateCopiesResponse{Cdfs: near}, nil
	}
	return nil, err
}

func (s ypPlacement) RequestRemoval(ctx context.Context, r *ypv1.RequestRemovalRequest) (*ypv1.RequestRemovalResponse, error) {
	if r.GetRemoval().GetCdf() == "" || r.GetRemoval().GetMandatory() {
		return nil, fault.New(fault.BadField, "removal: a CDF must name itself, and cannot make a removal mandatory")
	}
	return &ypv1.RequestRemovalResponse{}, s.remove(ctx, r.GetRemoval())
}

func (s ypPlacement) AnnounceUpload(ctx context.Context, r *ypv1.AnnounceUploadRequest) (*ypv1.AnnounceUploadResponse, error) {
	if claims, err := s.view.Now().SessionKey.Check(r.GetSessionId()); err != nil || claims.Asset != asset.KeyOf(r.GetAsset().GetKey()) {
		return nil, fault.New(fault.Forbidden, "the session is not one for this upload")
	}
	listed, err := s.alf.AnnounceUpload(ctx, &yyv1.AnnounceUploadRequest{Asset: r.GetAsset()})
	return &ypv1.AnnounceUploadResponse{LastChange: listed.GetLastChange()}, err
}

// remove is 7.10.1. The figure asks the ALF only about the cluster's last copy. It is asked about any
// deployed one too, since another replica of this CCF may be removing the others.
func (p *placer) remove(ctx context.Context, r *commonv1.Removal) error {
	all := p.reports.CopiesOf(r.GetKey(), r.GetVersion())
	deployed := func(c *commonv1.Copy) bool { return c.GetDeployment() != 0 }
	going := slices.DeleteFunc(slices.Clone(all), func(c *commonv1.Copy) bool {
		return r.GetCdf() != "" && r.GetCdf() != c.GetCdf().GetId() || r.GetCacheOnly() && deployed(c)
	})
	if len(going) == 0 {
		return p.checkHeard(r.GetCdf())
	}
	if !r.GetMandatory() && (len(going) == len(all) || slices.ContainsFunc(going, deployed)) {
		if _, err := p.alf.AuthoriseRemoval(ctx, &yyv1.AuthoriseRemovalRequest{Key: r.GetKey(), Version: r.GetVersion(), Copies: going}); err != nil {
			return err
		}
	}
	err := placement.Each(going, func(c *commonv1.Copy) error {
		_, err := p.storeOf(c.GetCdf().GetId()).RemoveContent(ctx, &ypv1.RemoveContentRequest{Removal: r, Deployment: c.GetDeployment()})
		return err
	})
	return cmp.Or(err, p.checkHeard(r.GetCdf()))
}

// checkHeard refuses to take silence for the lack of a copy, as just after this CCF's start. cdf is
// empty for every member of the cluster.
func (p *placer) checkHeard(cdf string) error {
	heard := map[string]bool{}
	for _, status := range p.reports.CDFs() {
		heard[status.GetNode().GetId()] = true
	}
	due := []string{cdf}
	if cdf == "" {
		due = p.members()
	}
	for _, id := range due {
		if !heard[id] {
			return fault.New(fault.Unavailable, "the CDF %s does not report to its CCF", id)
		}
	}
	return nil
}

func (p *placer) members() (ids []string) {
	for _, m := range p.view.Now().Members(membership.Selector{Role: role.CDF, Cluster: p.self.GetCluster()}) {
		ids = append(ids, m.GetId())
	}
	return ids
}
