package alf

import (
	"cmp"
	"context"
	"log/slog"
	"slices"
	"sync"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/config"
	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/jobs"
	"github.com/spancast/spancast/internal/membership"
	"github.com/spancast/spancast/internal/placement"
	"github.com/spancast/spancast/internal/report"
	"github.com/spancast/spancast/internal/role"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	qqv1 "github.com/spancast/spancast/pkg/api/qq/v1"
	yvv1 "github.com/spancast/spancast/pkg/api/yv/v1"
	"github.com/spancast/spancast/services/alf/internal/catalogue"
)

const (
	// removalTimeout is how long a mandatory removal waits for the clusters. The change log reaches the rest.
	removalTimeout = 2 * time.Second
	// settleTime is how long after a node's start the reports may still lack its copies.
	settleTime = 10 * time.Second
)

// placer is the ALF's part in deploying and removing content.
type placer struct {
	view     *membership.View
	peers    *membership.Dialer
	log      *slog.Logger
	assets   *catalogue.Catalogue
	reports  *report.Receiver
	partners *borrower
}

// termsFor refuses an asset of an unknown service. next gives the job that goes with its record, or nil.
func (p *placer) termsFor(a *commonv1.Asset, next func(*config.Service) *commonv1.Job) (catalogue.Terms, error) {
	now := p.view.Now()
	service, err := now.Config.Service(a.GetKey().GetService())
	if err != nil {
		return catalogue.Terms{}, err
	}
	return catalogue.Terms{Configured: now.Configured, Job: next(service)}, nil
}

func (p *placer) termsForMaster(a *commonv1.Asset) (catalogue.Terms, error) {
	return p.termsFor(a, func(service *config.Service) *commonv1.Job { return afterIngest(service, a) })
}

// afterIngest returns the job that a service's policy has for each new asset, or nil.
func afterIngest(service *config.Service, a *commonv1.Asset) *commonv1.Job {
	policy := service.Placement
	if !policy.Deploy.Wanted() {
		return nil
	}
	task := &commonv1.Task{Kind: commonv1.TaskKind_TASK_KIND_DEPLOY, Copies: int32(max(policy.Deploy.Copies, 1)), Push: policy.Transfer == config.Push && len(a.GetCofs()) > 0}
	for _, cluster := range policy.Deploy.Clusters {
		task.Clusters = append(task.Clusters, string(cluster))
	}
	return jobs.New(a, task, "", "the service's placement.deploy")
}

func isALFs(task *commonv1.Task) bool {
	return task.GetKind() == commonv1.TaskKind_TASK_KIND_DEPLOY || task.GetKind() == commonv1.TaskKind_TASK_KIND_COPY_TO_ORIGIN
}

func (p *placer) attempt(ctx context.Context, run *jobs.Run) error {
	if run.Job.GetTask().GetKind() == commonv1.TaskKind_TASK_KIND_DEPLOY {
		return p.deploy(ctx, run)
	}
	return p.copyToOrigin(ctx, run)
}

// subjectOf reads the asset that a task is about.
func (p *placer) subjectOf(ctx context.Context, task *commonv1.Task) (*commonv1.Asset, error) {
	a, err := p.assets.Read(ctx, asset.KeyOf(task.GetKey()))
	if err != nil {
		return nil, err
	}
	return a, jobs.Subject(task, a)
}

func (p *placer) cof(id string) yvv1.CofServiceClient {
	return yvv1.NewCofServiceClient(p.peers.To(membership.Selector{Role: role.COF, ID: id}))
}

// deploy is one attempt at 7.8.2.1 or 7.8.2.2.
func (p *placer) deploy(ctx context.Context, run *jobs.Run) error {
	task := run.Job.GetTask()
	a, err := p.subjectOf(ctx, task)
	if err != nil {
		return err
	}
	clusters := p.clustersFor(task)
	if len(clusters) == 0 {
		return fault.New(fault.Unavailable, "no CDF is running in a cluster that the service may use")
	}
	// A cluster that is away must not hold up the others, so its failure waits until they are done.
	order := &commonv1.Transfer{Asset: a, Copies: task.GetCopies(), Push: task.GetPush()}
	var receivers []*commonv1.NodeRef
	var mu sync.Mutex
	refusal := p.eachCluster(clusters, func(cdncf qqv1.CdncfServiceClient, cluster string) error {
		answer, err := cdncf.DeployContent(ctx, &qqv1.DeployContentRequest{Transfer: order, Clusters: []string{cluster}})
		if err == nil && task.GetPush() {
			err = p.push(ctx, a, answer.GetReceivers())
		}
		if mu.Lock(); err == nil {
			receivers = append(receivers, answer.GetReceivers()...)
		}
		mu.Unlock()
		return err
	})
	if len(receivers) == 0 {
		return refusal
	}
	slices.SortFunc(receivers, func(a, b *commonv1.NodeRef) int { return cmp.Compare(a.GetId(), b.GetId()) })
	if err := run.Follow(ctx, a, receivers, p.reports.Table); err != nil {
		return err
	}
	return refusal
}

func (p *placer) clustersFor(task *commonv1.Task) []string {
	if len(task.GetClusters()) > 0 {
		return task.GetClusters()
	}
	var clusters []string
	now := p.view.Now()
	for _, m := range now.Members(membership.Selector{Role: role.CDF}) {
		if placement.CheckCluster(now.Config, task.GetKey().GetService(), m.GetCluster()) == nil {
			clusters = append(clusters, m.GetCluster())
		}
	}
	return slices.Compact(slices.Sorted(slices.Values(clusters)))
}

// eachCluster calls the CDNCF of each cluster, side by side, and returns the first failure.
func (p *placer) eachCluster(clusters []string, call func(cdncf qqv1.CdncfServiceClient, cluster string) error) error {
	now := p.view.Now()
	return placement.Each(clusters, func(cluster string) error {
		return call(qqv1.NewCdncfServiceClient(p.peers.To(placement.Controller(now, cluster))), cluster)
	})
}

// push has a COF send to the receivers that lack the asset.
func (p *placer) push(ctx context.Context, a *commonv1.Asset, receivers []*commonv1.NodeRef) error {
	order := &commonv1.Transfer{Asset: a, Copies: 1, Push: true, Receivers: placement.Lacking(receivers, p.reports.Copies(a), false)}
	if len(order.GetReceivers()) == 0 {
		return nil
	}
	if len(a.GetCofs()) == 0 {
		return fault.New(fault.BadField, "%q has no master for a COF to push", a.GetKey().GetId())
	}
	cofs := slices.DeleteFunc(p.view.Now().Origins(a.GetCofs()), p.peers.Down)
	if len(cofs) == 0 {
		return fault.New(fault.Unavailable, "no COF that holds %q is running", a.GetKey().GetId())
	}
	_, err := p.cof(cofs[0].GetId()).SendContent(ctx, &yvv1.SendContentRequest{Transfer: order})
	return err
}

// remove is a mandatory removal (7.10.3), and returns its revision. The log's entry comes last, so it
// also takes whatever a viewer has fetched in the meantime.
func (p *placer) remove(ctx context.Context, key asset.Key, ingestedAt *timestamppb.Timestamp) (int64, error) {
	meant := func(a *commonv1.Asset) bool { return ingestedAt == nil || proto.Equal(ingestedAt, a.GetIngestedAt()) }
	a, err := p.assets.Read(ctx, key)
	if err != nil {
		return 0, err
	}
	if !meant(a) {
		return 0, key.Unknown()
	}
	var clusters []string
	for _, held := range p.reports.Copies(a) {
		clusters = append(clusters, held.GetCdf().GetCluster())
	}
	removing, cancel := context.WithTimeout(ctx, removalTimeout)
	defer cancel()
	removal := &commonv1.Removal{Key: a.GetKey(), Version: a.GetVersion(), Mandatory: true}
	err = p.eachCluster(slices.Compact(slices.Sorted(slices.Values(clusters))), func(cdncf qqv1.CdncfServiceClient, cluster string) error {
		_, err := cdncf.RemoveContent(removing, &qqv1.RemoveContentRequest{Removal: removal, Clusters: []string{cluster}})
		return err
	})
	if err != nil {
		p.log.Warn("a cluster will learn of a removal from the change log", "asset", key, "error", err)
	}
	return p.assets.Remove(context.WithoutCancel(ctx), key, meant)
}

// unlessSettling makes the guard's refusal one to try again, while a node that has just started may
// have a copy to report. Or else a restart would fail the removals that it has interrupted.
func (p *placer) unlessSettling(err error) error {
	if fault.Of(err) != fault.InUse {
		return err
	}
	for _, m := range p.view.Now().Members(membership.Selector{}) {
		if slices.Contains([]role.Role{role.ALF, role.CCF, role.CDF}, m.GetRole()) && time.Since(m.GetStartedAt().AsTime()).Abs() < settleTime {
			return fault.New(fault.Unavailable, "%s has just started, and as far as is known yet %s", m.GetId(), err.Error())
		}
	}
	return err
}
