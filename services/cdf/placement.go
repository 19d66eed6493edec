package cdf

import (
	"context"
	"log/slog"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/membership"
	"github.com/spancast/spancast/internal/node"
	"github.com/spancast/spancast/internal/partner"
	"github.com/spancast/spancast/internal/role"
	"github.com/spancast/spancast/internal/transfer"
	cfv1 "github.com/spancast/spancast/pkg/api/cf/v1"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	ypv1 "github.com/spancast/spancast/pkg/api/yp/v1"
	"github.com/spancast/spancast/services/cdf/internal/content"
)

// placer is the CDF's part in acquiring, copying and removing content: Yp's orders, and Cf.
type placer struct {
	ypv1.UnimplementedCdfPlacementServiceServer
	cfv1.UnimplementedReceiverServiceServer
	*edge
	id     string
	log    *slog.Logger
	sender *transfer.Sender
	ccf    ypv1.CcfPlacementServiceClient
}

func servePlacement(n *node.Node, e *edge, partners *partner.Links) error {
	p := &placer{edge: e, id: n.Config.ID, log: n.Log}
	p.ccf = ypv1.NewCcfPlacementServiceClient(n.Peers.To(membership.Selector{Role: role.CCF, Cluster: e.cluster}))
	p.sender = &transfer.Sender{
		Holder: p.find, Peers: n.Peers, Tasks: transfer.NewTasks(n.Log),
		Sent: n.Metrics.NewCounter(prometheus.CounterOpts{Name: "spancast_peer_sent_bytes_total", Help: "Bytes sent to other nodes."}),
	}
	ypv1.RegisterCdfPlacementServiceServer(n.Server, p)
	cfv1.RegisterReceiverServiceServer(n.Server, p)
	cfv1.RegisterContentServiceServer(n.Server, p.sender)
	n.Go(p.sender.Tasks.Run)
	n.Go(p.expire)
	n.Go(p.prune)
	return p.sender.ServePartners(partners)
}

// find opens the bytes that this CDF sends over Cf, whether they are fetched or pushed.
func (p *placer) find(ctx context.Context, r *cfv1.FetchRequest) (transfer.File, error) {
	return p.library.Lend(ctx, r)
}

// titleFor returns the title of a new session, unless this CDF neither has it nor can get it.
func (e *edge) titleFor(terms *commonv1.SessionTerms) (*content.Title, error) {
	title := e.library.Title(terms.GetAsset(), terms.GetAcquisition())
	return title, e.library.CheckReachable(context.Background(), title)
}

// sessionOpened is called once a session has been admitted. It acquires nothing: the CCF has ordered
// that already (7.1.2.1), or else it waits for the viewer (7.1.2.2, 7.1.2.3).
func (e *edge) sessionOpened(_ context.Context, title *content.Title, _ *commonv1.SessionTerms) {
	e.count(title.Key)
}

func (p *placer) AcquireContent(ctx context.Context, r *ypv1.AcquireContentRequest) (*ypv1.AcquireContentResponse, error) {
	if r.GetAsset() == nil {
		session, err := p.sessions.Find(r.GetSessionId())
		if err != nil {
			return nil, err
		}
		p.library.Acquire(ctx, session.Title)
		return &ypv1.AcquireContentResponse{}, nil
	}
	title := p.library.Title(r.GetAsset(), r.GetAcquisition())
	if err := p.library.CheckReachable(ctx, title); err != nil {
		return nil, err
	}
	p.library.Acquire(ctx, title)
	return &ypv1.AcquireContentResponse{}, nil
}

func (p *placer) DeployContent(_ context.Context, r *ypv1.DeployContentRequest) (*ypv1.DeployContentResponse, error) {
	order, from := r.GetTransfer(), &commonv1.Acquisition{}
	if order.GetSender() != nil {
		from.Cdfs = []string{order.GetSender().GetId()}
	}
	arrival, err := p.library.Expect(p.library.Title(order.GetAsset(), from), order.GetCache())
	if err != nil {
		return nil, err
	}
	return &ypv1.DeployContentResponse{}, p.sender.Tasks.Start(order, p.id, arrival.Pull)
}

func (p *placer) SendContent(_ context.Context, r *ypv1.SendContentRequest) (*ypv1.SendContentResponse, error) {
	return &ypv1.SendContentResponse{}, p.sender.StartPushes(r.GetTransfer())
}

func (p *placer) Push(stream cfv1.ReceiverService_PushServer) error {
	first, err := stream.Recv()
	if err != nil {
		return fault.New(fault.Cancelled, "the push ended before it began: %w", err)
	}
	offer := first.GetOffer()
	if offer == nil {
		return fault.New(fault.BadField, "a push must start with its offer")
	}
	arrival, err := p.library.Expect(p.library.Title(offer.GetAsset(), nil), offer.GetCache())
	if err != nil {
		return err
	}
	// Send and Recv cannot be interrupted, but they return as soon as this handler has.
	want := func(r *cfv1.FetchRequest) error { return stream.Send(&cfv1.PushResponse{Wanted: r}) }
	return arrival.Receive(stream.Context(), want, func() (*cfv1.FetchResponse, error) {
		next, err := stream.Recv()
		return next.GetSlice(), err
	})
}

func (p *placer) RemoveContent(_ context.Context, r *ypv1.RemoveContentRequest) (*ypv1.RemoveContentResponse, error) {
	key := asset.KeyOf(r.GetRemoval().GetKey())
	if r.GetRemoval().GetReleaseUpload() {
		p.library.ReleaseUpload(key, r.GetRemoval().GetVersion())
		return &ypv1.RemoveContentResponse{}, nil
	}
	defer p.usage.Forget(key)
	if r.GetRemoval().GetMandatory() {
		p.sessions.EndAsset(key)
		return &ypv1.RemoveContentResponse{}, p.library.Purge(key)
	}
	return &ypv1.RemoveContentResponse{}, p.library.Remove(key, r.GetDeployment())
}
