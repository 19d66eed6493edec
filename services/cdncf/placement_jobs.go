package cdncf

import (
	"cmp"
	"context"
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/jobs"
	"github.com/spancast/spancast/internal/placement"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	yqv1 "github.com/spancast/spancast/pkg/api/yq/v1"
	ysv1 "github.com/spancast/spancast/pkg/api/ys/v1"
)

// takes picks the copies and removals of the clusters that this CDNCF manages.
func (p *placer) takes(task *commonv1.Task) bool {
	kind := task.GetKind()
	return (kind == commonv1.TaskKind_TASK_KIND_COPY || kind == commonv1.TaskKind_TASK_KIND_REMOVE_FROM_CLUSTER) &&
		len(task.GetClusters()) > 0 && p.inCharge(task.GetClusters()[0])
}

func (p *placer) attempt(ctx context.Context, run *jobs.Run) error {
	task := run.Job.GetTask()
	if task.GetKind() == commonv1.TaskKind_TASK_KIND_REMOVE_FROM_CLUSTER {
		return p.removeFrom(ctx, task.GetClusters(), &commonv1.Removal{Key: task.GetKey(), Version: task.GetVersion(), CacheOnly: task.GetCache()})
	}
	located, err := p.assets.Refresh(ctx, asset.KeyOf(task.GetKey()))
	if err != nil {
		return err
	}
	if err := jobs.Subject(task, located.GetAsset()); err != nil {
		return err
	}
	t := &commonv1.Transfer{Asset: located.GetAsset(), Copies: task.GetCopies(), Push: task.GetPush(), Cache: task.GetCache()}
	to := task.GetClusters()[0]
	from := cmp.Or(task.GetFromCluster(), p.sourceFor(to, located.GetCopies()))
	var receivers []*commonv1.NodeRef
	switch {
	case from == "":
		err = fault.New(fault.Unavailable, "no running CDF has all of %q", task.GetKey().GetId())
	case from == to:
		receivers, err = p.copyWithin(ctx, t, to)
	case p.inCharge(from):
		receivers, err = p.copyBetween(ctx, t, from, to)
	default:
		receivers, err = p.copyFromRegion(ctx, t, from, to)
	}
	if err != nil {
		return err
	}
	return run.Follow(ctx, t.GetAsset(), receivers, p.reports.Table)
}

// sourceFor picks the cluster to copy from: the same, else one of this CDNCF's, else any.
func (p *placer) sourceFor(to string, copies []*commonv1.Copy) string {
	senders := placement.Senders(copies, &commonv1.NodeRef{Cluster: to})
	if len(senders) == 0 {
		return ""
	}
	return senders[max(slices.IndexFunc(senders, func(cdf *commonv1.NodeRef) bool { return p.inCharge(cdf.GetCluster()) }), 0)].GetCluster()
}

// copyWithin is 7.9.1.
func (p *placer) copyWithin(ctx context.Context, t *commonv1.Transfer, cluster string) ([]*commonv1.NodeRef, error) {
	started, err := p.ccfOf(cluster).DuplicateContent(ctx, &ysv1.DuplicateContentRequest{Transfer: t})
	return started.GetReceivers(), err
}

// copyBetween is 7.9.2.
func (p *placer) copyBetween(ctx context.Context, t *commonv1.Transfer, from, to string) ([]*commonv1.NodeRef, error) {
	receiving, err := p.ccfOf(to).SelectReceivers(ctx, &ysv1.SelectReceiversRequest{Transfer: t})
	if err != nil {
		return nil, err
	}
	sending, err := p.ccfOf(from).SelectSender(ctx, &ysv1.SelectSenderRequest{Transfer: t})
	if err != nil {
		return nil, err
	}
	return receiving.GetReceivers(), p.deliver(ctx, t, sending.GetSender(), receiving.GetReceivers(), func(t *commonv1.Transfer) error {
		_, err := p.ccfOf(from).SendContent(ctx, &ysv1.SendContentRequest{Transfer: t})
		return err
	})
}

// copyFromRegion is 7.9.3.
func (p *placer) copyFromRegion(ctx context.Context, t *commonv1.Transfer, from, to string) ([]*commonv1.NodeRef, error) {
	other := yqv1.NewPlacementServiceClient(p.peers.To(placement.Controller(p.view.Now(), from)))
	sending, err := other.SelectSender(ctx, &yqv1.SelectSenderRequest{Transfer: t, Cluster: from})
	if err != nil {
		return nil, err
	}
	receiving, err := p.ccfOf(to).SelectReceivers(ctx, &ysv1.SelectReceiversRequest{Transfer: t})
	if err != nil {
		return nil, err
	}
	return receiving.GetReceivers(), p.deliver(ctx, t, sending.GetSender(), receiving.GetReceivers(), func(t *commonv1.Transfer) error {
		_, err := other.SendContent(ctx, &yqv1.SendContentRequest{Transfer: t})
		return err
	})
}

// deliver starts the transfer to those receivers that need it, by push or else by their own CCF.
func (p *placer) deliver(ctx context.Context, t *commonv1.Transfer, sender *commonv1.NodeRef, receivers []*commonv1.NodeRef, push func(*commonv1.Transfer) error) error {
	t = proto.CloneOf(t)
	t.Sender, t.Receivers = sender, placement.Lacking(receivers, p.reports.Copies(t.GetAsset()), t.GetCache())
	switch {
	case len(t.GetReceivers()) == 0:
		return nil
	case t.GetPush():
		return push(t)
	}
	_, err := p.deploy(ctx, t.GetReceivers()[0].GetCluster(), t)
	return err
}
