package manager

import (
	"context"
	"slices"
	"time"

	"github.com/spancast/spancast/internal/changelog"
	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/jobs"
	"github.com/spancast/spancast/internal/membership"
	"github.com/spancast/spancast/internal/role"
	cfv1 "github.com/spancast/spancast/pkg/api/cf/v1"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	managev1 "github.com/spancast/spancast/pkg/api/manage/v1"
	qqv1 "github.com/spancast/spancast/pkg/api/qq/v1"
	ysv1 "github.com/spancast/spancast/pkg/api/ys/v1"
)

const (
	// removalWait is how long RemoveAsset waits for its job.
	removalWait = 20 * time.Second
	// originTimeout leaves a COF that hangs in favour of the ALF.
	originTimeout = 4 * time.Second
)

func (s *server) RemoveAsset(ctx context.Context, r *managev1.RemoveAssetRequest) (*managev1.RemoveAssetResponse, error) {
	located, err := s.locate(ctx, r.GetService(), r.GetId())
	if err != nil {
		return nil, err
	}
	task := &commonv1.Task{Kind: commonv1.TaskKind_TASK_KIND_REMOVE_ASSET, Nodes: located.GetAsset().GetCofs()}
	job, err := jobs.Submit(ctx, s.node.Etcd, jobs.New(located.GetAsset(), task, "", byOperator))
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, removalWait)
	defer cancel()
	id := job.GetJobId()
	if job, err = jobs.Await(ctx, job, func() (*commonv1.Job, error) { return jobs.Get(ctx, s.node.Etcd, id) }); err != nil {
		return nil, fault.New(fault.Unavailable, "the removal goes on as the job %s: %w", id, err)
	}
	return &managev1.RemoveAssetResponse{JobId: id, UnconfirmedNodes: job.GetUnconfirmedNodes()}, jobs.Failure(job)
}

func isManagers(task *commonv1.Task) bool {
	return slices.Contains([]commonv1.TaskKind{
		commonv1.TaskKind_TASK_KIND_REMOVE_FROM_CDF, commonv1.TaskKind_TASK_KIND_REMOVE_ASSET, commonv1.TaskKind_TASK_KIND_REMOVE_MASTER,
	}, task.GetKind())
}

func (s *server) attempt(ctx context.Context, run *jobs.Run) error {
	switch task := run.Job.GetTask(); task.GetKind() {
	case commonv1.TaskKind_TASK_KIND_REMOVE_FROM_CDF:
		return s.removeFromCDF(ctx, task)
	case commonv1.TaskKind_TASK_KIND_REMOVE_MASTER:
		return s.removeMaster(ctx, task)
	default:
		revision, err := s.removeAsset(ctx, task)
		// An earlier attempt has taken effect, or the id has since been given to another file.
		if fault.Of(err) == fault.UnknownAsset {
			revision, err = changelog.LastRevision(ctx, s.node.Etcd)
		}
		if err == nil {
			run.Job.UnconfirmedNodes = s.confirm(ctx, revision)
		}
		return err
	}
}

func (s *server) origin(cof string) cfv1.OriginServiceClient {
	return cfv1.NewOriginServiceClient(s.node.Peers.To(membership.Selector{Role: role.COF, ID: cof}))
}

// holder returns a running COF that has the master which a task is about, if any has.
func (s *server) holder(task *commonv1.Task) string {
	for _, cof := range s.node.View.Now().Origins(task.GetNodes()) {
		if !s.node.Peers.Down(cof) {
			return cof.GetId()
		}
	}
	return ""
}

// removeAsset goes through a COF (7.10.3). Where that is down, or the master has gone, it takes the
// COF's place before the ALF, and the change log tells the COF.
func (s *server) removeAsset(ctx context.Context, task *commonv1.Task) (revision int64, err error) {
	if cof := s.holder(task); cof != "" {
		ctx, cancel := context.WithTimeout(ctx, originTimeout)
		defer cancel()
		removed, err := s.origin(cof).RemoveAsset(ctx, &cfv1.RemoveAssetRequest{Key: task.GetKey(), IngestedAt: task.GetIngestedAt()})
		if err == nil || fault.Of(err) == fault.UnknownAsset {
			return removed.GetRevision(), err
		}
	}
	removed, err := s.alf.RemoveAsset(ctx, &qqv1.RemoveAssetRequest{Key: task.GetKey(), IngestedAt: task.GetIngestedAt()})
	return removed.GetRevision(), err
}

// removeMaster is 7.10.4, at one COF. The change log tells the others.
func (s *server) removeMaster(ctx context.Context, task *commonv1.Task) error {
	if len(task.GetNodes()) == 0 {
		return nil
	}
	cof := s.holder(task)
	if cof == "" {
		return fault.New(fault.Unavailable, "no COF that holds the master is running")
	}
	_, err := s.origin(cof).RemoveMaster(ctx, &cfv1.RemoveMasterRequest{Key: task.GetKey(), Version: task.GetVersion()})
	return err
}

// removeFromCDF is the external trigger of 7.10.1.
func (s *server) removeFromCDF(ctx context.Context, task *commonv1.Task) error {
	if len(task.GetClusters()) != 1 || len(task.GetNodes()) != 1 {
		return fault.New(fault.BadField, "the job must name one CDF and its cluster")
	}
	ccf := ysv1.NewPlacementServiceClient(s.node.Peers.To(membership.Selector{Role: role.CCF, Cluster: task.GetClusters()[0]}))
	_, err := ccf.RemoveContent(ctx, &ysv1.RemoveContentRequest{Removal: &commonv1.Removal{Key: task.GetKey(), Version: task.GetVersion(), Cdf: task.GetNodes()[0]}})
	return err
}
