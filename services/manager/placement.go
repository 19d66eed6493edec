package manager

import (
	"cmp"
	"context"
	"math"
	"slices"
	"strings"

	"google.golang.org/grpc"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/door"
	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/jobs"
	"github.com/spancast/spancast/internal/membership"
	"github.com/spancast/spancast/internal/placement"
	"github.com/spancast/spancast/internal/role"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	managev1 "github.com/spancast/spancast/pkg/api/manage/v1"
	qqv1 "github.com/spancast/spancast/pkg/api/qq/v1"
)

const (
	defaultJobs = 100
	byOperator  = "an operator"
)

// placementServer checks an operator's order, and stores it as a job. The ALF runs what involves the origin,
// the CDNCF copies and removals from clusters, and the manager the other removals.
type placementServer struct {
	managev1.UnimplementedPlacementServiceServer
	manager *server
}

func (s *server) addPlacement(api *door.API) {
	api.Services = append(api.Services, func(r grpc.ServiceRegistrar) { managev1.RegisterPlacementServiceServer(r, placementServer{manager: s}) })
	api.Routes = append(api.Routes, managev1.RegisterPlacementServiceHandler)
	jobs.Worker{Takes: isManagers, Attempt: s.attempt}.Start(s.node)
}

// locate reads the catalogue itself, since a job is about the version that it finds.
func (s *server) locate(ctx context.Context, service, id string) (*qqv1.LocateAssetResponse, error) {
	return s.alf.LocateAsset(ctx, &qqv1.LocateAssetRequest{Key: asset.NewKey(service, id).Proto(), MinRevision: math.MaxInt64})
}

// order is what every request for a job has.
type order interface {
	GetId() string
	GetService() string
	GetRequestId() string
}

// submit stores a task that check has found good. A retry gets its job without that check, which may
// no longer hold once the job has run.
func (s *server) submit(ctx context.Context, r order, task *commonv1.Task, check func(*qqv1.LocateAssetResponse, *commonv1.Task) error) (*commonv1.Job, error) {
	located, err := s.locate(ctx, r.GetService(), r.GetId())
	if err != nil {
		return nil, err
	}
	job := jobs.New(located.GetAsset(), task, r.GetRequestId(), byOperator)
	if r.GetRequestId() != "" {
		if earlier, err := jobs.Get(ctx, s.node.Etcd, job.GetJobId()); err == nil {
			return earlier, nil
		}
	}
	if err := check(located, job.GetTask()); err != nil {
		return nil, err
	}
	return jobs.Submit(ctx, s.node.Etcd, job)
}

// checkRoom refuses a cluster that cannot take that many copies of a service's asset.
func (s *server) checkRoom(service, cluster string, copies int32) error {
	now := s.node.View.Now()
	switch cdfs := len(now.Members(membership.Selector{Role: role.CDF, Cluster: cluster})); {
	case cdfs == 0 || cluster == "":
		return fault.New(fault.UnknownNode, "no CDF is running in the cluster %q", cluster)
	case int(copies) > cdfs:
		return fault.New(fault.BadField, "copies: a CDF holds one copy, and the cluster %s has %d running", cluster, cdfs)
	}
	if service == "" {
		return nil
	}
	return placement.CheckCluster(now.Config, service, cluster)
}

func (s placementServer) DeployAsset(ctx context.Context, r *managev1.DeployAssetRequest) (*managev1.DeployAssetResponse, error) {
	task := &commonv1.Task{Kind: commonv1.TaskKind_TASK_KIND_DEPLOY, Copies: max(r.GetCopies(), 1), Push: r.GetPush()}
	for _, cluster := range r.GetClusters() {
		task.Clusters = append(task.Clusters, strings.ToLower(cluster))
	}
	task.Clusters = slices.Compact(slices.Sorted(slices.Values(task.GetClusters())))
	job, err := s.manager.submit(ctx, r, task, func(found *qqv1.LocateAssetResponse, task *commonv1.Task) error {
		if task.GetPush() && len(found.GetAsset().GetCofs()) == 0 {
			return fault.New(fault.BadField, "push: %q has no master for a COF to push; let the CDFs pull, or copy it from a cluster", r.GetId())
		}
		for _, cluster := range task.GetClusters() {
			if err := s.manager.checkRoom(task.GetKey().GetService(), cluster, task.GetCopies()); err != nil {
				return err
			}
		}
		return nil
	})
	return &managev1.DeployAssetResponse{Job: job}, err
}

func (s placementServer) CopyAsset(ctx context.Context, r *managev1.CopyAssetRequest) (*managev1.CopyAssetResponse, error) {
	from, to := strings.ToLower(r.GetFromCluster()), strings.ToLower(r.GetToCluster())
	task := &commonv1.Task{Kind: commonv1.TaskKind_TASK_KIND_COPY, Clusters: []string{to}, FromCluster: from, Copies: max(r.GetCopies(), 1), Push: r.GetPush()}
	if from == to && r.GetCopies() == 0 {
		task.Copies = 2
	}
	job, err := s.manager.submit(ctx, r, task, func(found *qqv1.LocateAssetResponse, task *commonv1.Task) error {
		if err := s.manager.checkRoom(task.GetKey().GetService(), to, task.GetCopies()); err != nil {
			return err
		}
		switch usable := func(c *commonv1.Copy) bool { return c.GetComplete() && (from == "" || from == c.GetCdf().GetCluster()) }; {
		case slices.ContainsFunc(found.GetCopies(), usable):
			return nil
		case from == "":
			return fault.New(fault.BadField, "no running CDF has all of %q; deploy it first", r.GetId())
		}
		return fault.New(fault.BadField, "from_cluster: no running CDF of %q has all of %q", from, r.GetId())
	})
	return &managev1.CopyAssetResponse{Job: job}, err
}

func (s placementServer) CopyToOrigin(ctx context.Context, r *managev1.CopyToOriginRequest) (*managev1.CopyToOriginResponse, error) {
	job, err := s.manager.submit(ctx, r, &commonv1.Task{Kind: commonv1.TaskKind_TASK_KIND_COPY_TO_ORIGIN}, func(found *qqv1.LocateAssetResponse, _ *commonv1.Task) error {
		return placement.CheckMaster(s.manager.node.View.Now().Config, found.GetAsset())
	})
	return &managev1.CopyToOriginResponse{Job: job}, err
}

func (s placementServer) RemoveCopies(ctx context.Context, r *managev1.RemoveCopiesRequest) (*managev1.RemoveCopiesResponse, error) {
	cluster, cdf := strings.ToLower(r.GetCluster()), r.GetCdf()
	if (cluster == "") == (cdf == "") {
		return nil, fault.New(fault.BadField, "give either a cluster or a cdf")
	}
	task := &commonv1.Task{Kind: commonv1.TaskKind_TASK_KIND_REMOVE_FROM_CLUSTER, Clusters: []string{cluster}}
	if cdf != "" {
		member := s.manager.node.View.Now().Member(role.CDF, cdf)
		if member == nil {
			return nil, fault.New(fault.UnknownNode, "no CDF %q is running", cdf)
		}
		task = &commonv1.Task{Kind: commonv1.TaskKind_TASK_KIND_REMOVE_FROM_CDF, Clusters: []string{member.GetCluster()}, Nodes: []string{cdf}}
	}
	job, err := s.manager.submit(ctx, r, task, func(found *qqv1.LocateAssetResponse, task *commonv1.Task) error {
		// A cluster that the service may no longer use can still be cleared.
		if err := s.manager.checkRoom("", task.GetClusters()[0], 0); err != nil {
			return err
		}
		// The ALF has the last word. This spares the operator a job that is bound to fail.
		return placement.CheckRemains(found.GetAsset(), found.GetAsset().GetCofs(), slices.DeleteFunc(found.GetCopies(), func(c *commonv1.Copy) bool {
			return c.GetCdf().GetId() == cdf || c.GetCdf().GetCluster() == cluster
		}))
	})
	return &managev1.RemoveCopiesResponse{Job: job}, err
}

func (s placementServer) RemoveMaster(ctx context.Context, r *managev1.RemoveMasterRequest) (*managev1.RemoveMasterResponse, error) {
	job, err := s.manager.submit(ctx, r, &commonv1.Task{Kind: commonv1.TaskKind_TASK_KIND_REMOVE_MASTER}, func(found *qqv1.LocateAssetResponse, task *commonv1.Task) error {
		if task.Nodes = found.GetAsset().GetCofs(); len(task.GetNodes()) == 0 {
			return nil
		}
		return placement.CheckRemains(found.GetAsset(), nil, found.GetCopies())
	})
	return &managev1.RemoveMasterResponse{Job: job}, err
}

func (s placementServer) ActivateAsset(ctx context.Context, r *managev1.ActivateAssetRequest) (*managev1.ActivateAssetResponse, error) {
	set, err := s.manager.alf.ActivateAsset(ctx, &qqv1.ActivateAssetRequest{Key: asset.NewKey(r.GetService(), r.GetId()).Proto(), ActiveFrom: r.GetActiveFrom()})
	if err != nil {
		return nil, err
	}
	return &managev1.ActivateAssetResponse{Asset: set.GetAsset(), UnconfirmedNodes: s.manager.confirm(ctx, set.GetRevision())}, nil
}

func (s placementServer) ListJobs(ctx context.Context, r *managev1.ListJobsRequest) (*managev1.ListJobsResponse, error) {
	found, more, err := jobs.List(ctx, s.manager.node.Etcd, cmp.Or(int(r.GetLimit()), defaultJobs))
	return &managev1.ListJobsResponse{Jobs: found, More: more}, err
}

func (s placementServer) GetJob(ctx context.Context, r *managev1.GetJobRequest) (*managev1.GetJobResponse, error) {
	job, err := jobs.Get(ctx, s.manager.node.Etcd, r.GetJobId())
	return &managev1.GetJobResponse{Job: job}, err
}
