package ccf

import (
	"context"
	"sync"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/placement"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	ypv1 "github.com/spancast/spancast/pkg/api/yp/v1"
	ysv1 "github.com/spancast/spancast/pkg/api/ys/v1"
)

// ysPlacement takes the CDNCF's orders about copies (7.8.2, 7.9, 7.10).
type ysPlacement struct {
	ysv1.UnimplementedPlacementServiceServer
	*placer
}

// receivers picks as many as the transfer asks for, or all if the cluster has fewer.
func (p *placer) receivers(t *commonv1.Transfer) ([]*commonv1.NodeRef, error) {
	want := max(min(int(t.GetCopies()), len(p.members())), 1)
	picked := placement.Receivers(asset.KeyOf(t.GetAsset().GetKey()), p.reports.CDFs(), p.reports.Copies(t.GetAsset()), want)
	if len(picked) < want {
		return nil, fault.New(fault.Unavailable, "%d CDFs of the cluster %s can take a copy, and %d are needed", len(picked), p.self.GetCluster(), want)
	}
	return picked, nil
}

func (p *placer) sender(t *commonv1.Transfer) (*commonv1.NodeRef, error) {
	senders := placement.Senders(p.reports.Copies(t.GetAsset()), nil)
	if len(senders) == 0 {
		return nil, fault.New(fault.Unavailable, "no running CDF of the cluster %s has all of %q", p.self.GetCluster(), t.GetAsset().GetKey().GetId())
	}
	return senders[0], nil
}

func (p *placer) lacking(t *commonv1.Transfer, receivers []*commonv1.NodeRef) []*commonv1.NodeRef {
	return placement.Lacking(receivers, p.reports.Copies(t.GetAsset()), t.GetCache())
}

func (p *placer) pull(ctx context.Context, t *commonv1.Transfer, receivers []*commonv1.NodeRef) error {
	return placement.Each(receivers, func(cdf *commonv1.NodeRef) error {
		_, err := p.storeOf(cdf.GetId()).DeployContent(ctx, &ypv1.DeployContentRequest{Transfer: t})
		return err
	})
}

func (p *placer) push(ctx context.Context, t *commonv1.Transfer) error {
	if t.GetSender().GetCluster() != p.self.GetCluster() {
		return fault.New(fault.BadField, "transfer.sender: it must be a CDF of the cluster %s", p.self.GetCluster())
	}
	if len(t.GetReceivers()) == 0 {
		return nil
	}
	_, err := p.storeOf(t.GetSender().GetId()).SendContent(ctx, &ypv1.SendContentRequest{Transfer: t})
	return err
}

func (s ysPlacement) SelectReceivers(_ context.Context, r *ysv1.SelectReceiversRequest) (*ysv1.SelectReceiversResponse, error) {
	receivers, err := s.receivers(r.GetTransfer())
	return &ysv1.SelectReceiversResponse{Receivers: receivers}, err
}

func (s ysPlacement) SelectSender(_ context.Context, r *ysv1.SelectSenderRequest) (*ysv1.SelectSenderResponse, error) {
	sender, err := s.sender(r.GetTransfer())
	return &ysv1.SelectSenderResponse{Sender: sender}, err
}

func (s ysPlacement) DeployContent(ctx context.Context, r *ysv1.DeployContentRequest) (_ *ysv1.DeployContentResponse, err error) {
	t, receivers := r.GetTransfer(), r.GetTransfer().GetReceivers()
	if len(receivers) == 0 {
		if receivers, err = s.receivers(t); err != nil {
			return nil, err
		}
	}
	return &ysv1.DeployContentResponse{Receivers: receivers}, s.pull(ctx, t, s.lacking(t, receivers))
}

func (s ysPlacement) SendContent(ctx context.Context, r *ysv1.SendContentRequest) (*ysv1.SendContentResponse, error) {
	return &ysv1.SendContentResponse{}, s.push(ctx, r.GetTransfer())
}

func (s ysPlacement) DuplicateContent(ctx context.Context, r *ysv1.DuplicateContentRequest) (*ysv1.DuplicateContentResponse, error) {
	t := r.GetTransfer()
	receivers, err := s.receivers(t)
	if err != nil {
		return nil, err
	}
	if t.Sender, err = s.sender(t); err != nil {
		return nil, err
	}
	// A sender that is to be deployed itself has nobody to push to it.
	var pulling []*commonv1.NodeRef
	t.Receivers = nil
	for _, cdf := range s.lacking(t, receivers) {
		if t.GetPush() && cdf.GetId() != t.GetSender().GetId() {
			t.Receivers = append(t.Receivers, cdf)
		} else {
			pulling = append(pulling, cdf)
		}
	}
	if err := s.pull(ctx, t, pulling); err != nil {
		return nil, err
	}
	return &ysv1.DuplicateContentResponse{Receivers: receivers}, s.push(ctx, t)
}

func (s ysPlacement) RemoveContent(ctx context.Context, r *ysv1.RemoveContentRequest) (*ysv1.RemoveContentResponse, error) {
	return &ysv1.RemoveContentResponse{}, s.remove(ctx, r.GetRemoval())
}

func (s ysPlacement) GetUsage(ctx context.Context, r *ysv1.GetUsageRequest) (*ysv1.GetUsageResponse, error) {
	sums := make([]*commonv1.Usage, len(r.GetKeys()))
	for i, key := range r.GetKeys() {
		sums[i] = &commonv1.Usage{Key: key}
	}
	ctx, cancel := context.WithTimeout(ctx, s.tryTimeout)
	defer cancel()
	var mu sync.Mutex
	silent := placement.Each(s.members(), func(cdf string) error {
		counted, err := s.storeOf(cdf).GetUsage(ctx, &ypv1.GetUsageRequest{Keys: r.GetKeys()})
		mu.Lock()
		defer mu.Unlock()
		for i, count := range counted.GetUsage()[:min(len(counted.GetUsage()), len(sums))] {
			sums[i].Requests += count.GetRequests()
			sums[i].Unsettled = sums[i].GetUnsettled() || count.GetUnsettled()
		}
		return err
	})
	for _, sum := range sums {
		sum.Unsettled = sum.GetUnsettled() || silent != nil
	}
	return &ysv1.GetUsageResponse{Usage: sums}, nil
}
