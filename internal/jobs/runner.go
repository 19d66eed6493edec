package jobs

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"go.etcd.io/etcd/api/v3/mvccpb"
	clientv3 "go.etcd.io/etcd/client/v3"
	"google.golang.org/protobuf/proto"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/etcdkv"
	"github.com/spancast/spancast/internal/membership"
	"github.com/spancast/spancast/internal/node"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
)

const (
	// maxRunning is how many jobs one node runs at a time.
	maxRunning = 32
	// keepEnded is how long a job can be looked up after its end.
	keepEnded = 7 * 24 * time.Hour
	// leaseShared is how long jobs that end are put on the same lease.
	leaseShared = time.Hour
)

// Worker is a role's part in jobs.
type Worker struct {
	// Takes reports whether a task is for this node.
	Takes func(*commonv1.Task) bool
	// Attempt does the task, from wherever earlier attempts have left it.
	Attempt func(context.Context, *Run) error
}

// runner takes the open jobs that no member has. A job names its runner and is only written if it has
// not changed, so one that was taken over stops at its next write. Membership is the only lease.
type runner struct {
	Worker
	node  *node.Node
	wake  chan struct{}
	ended *prometheus.CounterVec

	mu      sync.Mutex
	open    map[string]stored
	running map[string]struct{}

	leasing  sync.Mutex
	lease    clientv3.LeaseID
	leasedAt time.Time
}

type stored struct {
	job      *commonv1.Job
	revision int64
}

// Start has n run the worker's jobs. pending gives the assets that have an open job, whoever runs it.
func (w Worker) Start(n *node.Node) (pending func() map[asset.Key]bool) {
	r := &runner{Worker: w, node: n, wake: make(chan struct{}, 1), open: map[string]stored{}, running: map[string]struct{}{}}
	r.ended = n.Metrics.NewCounterVec(prometheus.CounterOpts{Name: "spancast_jobs_ended_total", Help: "Jobs that this node has run to their end."}, []string{"kind", "state"})
	n.Gauge("spancast_jobs_running", "Jobs that this node is running.", func() int64 {
		r.mu.Lock()
		defer r.mu.Unlock()
		return int64(len(r.running))
	})
	mirror := &etcdkv.Mirror{Client: n.Etcd, Prefix: etcdkv.OpenJobs, Apply: r.apply, Log: n.Log}
	n.View.Subscribe(func(membership.News) { r.poke() })
	n.Go(func(ctx context.Context) error { mirror.Run(ctx); return nil })
	n.Go(r.run)
	return r.pending
}

func (r *runner) pending() map[asset.Key]bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	keys := make(map[asset.Key]bool, len(r.open))
	for _, s := range r.open {
		keys[asset.KeyOf(s.job.GetTask().GetKey())] = true
	}
	return keys
}

func (r *runner) poke() {
	select {
	case r.wake <- struct{}{}:
	default:
	}
}

func (r *runner) apply(u etcdkv.Update) {
	defer r.poke()
	r.mu.Lock()
	defer r.mu.Unlock()
	if u.Whole {
		clear(r.open)
	}
	for _, event := range u.Events {
		id := string(event.Kv.Key[len(etcdkv.OpenJobs):])
		if delete(r.open, id); event.Type != mvccpb.PUT {
			continue
		}
		if job, err := decode(event.Kv); err != nil {
			r.node.Log.Warn("a job is left to another release", "error", err)
		} else {
			r.open[id] = stored{job, event.Kv.ModRevision}
		}
	}
}

func (r *runner) run(ctx context.Context) error {
	// Others would take the jobs of a node that is no member yet.
	select {
	case <-r.node.Ready:
	case <-ctx.Done():
	}
	var runs sync.WaitGroup
	defer runs.Wait()
	for ctx.Err() == nil {
		for _, next := range r.pick() {
			runs.Go(func() {
				run := &Run{Job: proto.CloneOf(next.job), runner: r, revision: next.revision}
				if err := run.toEnd(ctx); err != nil {
					r.node.Log.Debug("a job was put down", "job", next.job.GetJobId(), "error", err)
					_ = pause(ctx, firstPause)
				}
				r.release(next.job.GetJobId(), run.revision)
			})
		}
		select {
		case <-ctx.Done():
		case <-r.wake:
		}
	}
	return nil
}

// pick marks as running the oldest jobs that this node may take.
func (r *runner) pick() (free []stored) {
	now, self := r.node.View.Now(), r.node.Config
	r.mu.Lock()
	defer r.mu.Unlock()
	for id, s := range r.open {
		_, running := r.running[id]
		if holder := s.job.GetRunner(); !running && r.Takes(s.job.GetTask()) && (holder == self.ID || !now.Listed(now.Member(self.Role, holder))) {
			free = append(free, s)
		}
	}
	slices.SortFunc(free, func(a, b stored) int { return a.job.GetCreatedAt().AsTime().Compare(b.job.GetCreatedAt().AsTime()) })
	free = free[:min(len(free), maxRunning-len(r.running))]
	for _, s := range free {
		r.running[s.job.GetJobId()] = struct{}{}
	}
	return free
}

// release ends a run whose last write was at revision. If the mirror is behind that, its next news
// says what has become of the job.
func (r *runner) release(id string, revision int64) {
	defer r.poke()
	r.mu.Lock()
	defer r.mu.Unlock()
	if delete(r.running, id); r.open[id].revision < revision {
		delete(r.open, id)
	}
}

// expiry returns the lease for a job that ends now.
func (r *runner) expiry(ctx context.Context) (clientv3.LeaseID, error) {
	r.leasing.Lock()
	defer r.leasing.Unlock()
	if time.Since(r.leasedAt) > leaseShared {
		granted, err := r.node.Etcd.Grant(ctx, int64((keepEnded + leaseShared).Seconds()))
		if err != nil {
			return 0, etcdkv.Failed("end a job", err)
		}
		r.lease, r.leasedAt = granted.ID, time.Now()
	}
	return r.lease, nil
}

// doubtLease is for a write that failed, since an etcd that was restored does not know the lease.
func (r *runner) doubtLease() {
	r.leasing.Lock()
	defer r.leasing.Unlock()
	r.leasedAt = time.Time{}
}
