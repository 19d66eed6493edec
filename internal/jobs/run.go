package jobs

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/etcdkv"
	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/placement"
	"github.com/spancast/spancast/internal/report"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
)

const (
	// patience is how long a job is tried again without getting any further.
	patience = 10 * time.Minute
	// The pause between attempts doubles from the first to the last.
	firstPause, lastPause = 100 * time.Millisecond, 5 * time.Second
	// stallTime is how long a transfer may show no progress before it is ordered again.
	stallTime  = 5 * time.Second
	followTick = 20 * time.Millisecond
	saveEvery  = time.Second
	maxProblem = 1000
)

var (
	errTakenOver = errors.New("another node has written the job")
	errStalled   = fault.New(fault.Unavailable, "the transfer is making no progress")
)

// Run is one node's work on a job.
type Run struct {
	// Job may be changed by an attempt. It is stored when the attempt ends.
	Job *commonv1.Job

	runner   *runner
	revision int64
	// furthest is the most bytes that this run has seen transferred, and progressed when that was.
	furthest   int64
	progressed time.Time
}

// toEnd returns an error if it leaves the job open.
func (r *Run) toEnd(ctx context.Context) error {
	r.Job.State, r.Job.Runner, r.progressed = Running, r.runner.node.Config.ID, time.Now()
	if err := r.save(ctx); err != nil {
		return err
	}
	for wait := firstPause; ; wait = min(2*wait, lastPause) {
		err := r.runner.Attempt(ctx, r)
		if ctx.Err() != nil || errors.Is(err, errTakenOver) {
			return cmp.Or(ctx.Err(), err)
		}
		// A transfer that stands still has a cause, which the next order brings to light.
		before := r.Job.GetProblem()
		if !errors.Is(err, errStalled) || before == "" {
			r.note(err)
		}
		// A mandatory removal is never given up.
		if !passing(err) || time.Since(r.progressed) > patience && r.Job.GetTask().GetKind() != commonv1.TaskKind_TASK_KIND_REMOVE_ASSET {
			return r.end(ctx, err)
		}
		if r.Job.GetProblem() != before {
			if err := r.save(ctx); err != nil {
				return err
			}
		}
		if err := pause(ctx, wait); err != nil {
			return err
		}
	}
}

// passing reports whether the same attempt may fare better later.
func passing(err error) bool {
	return slices.Contains([]fault.Reason{fault.Unavailable, fault.Busy, fault.Cancelled}, fault.Of(err))
}

func (r *Run) note(err error) {
	if r.Job.Problem, r.Job.ProblemReason = "", string(fault.Of(err)); err != nil {
		r.Job.Problem = strings.ToValidUTF8(fmt.Sprintf("%.*s", maxProblem, err), "?")
	}
}

func (r *Run) save(ctx context.Context) error {
	r.Job.UpdatedAt = timestamppb.Now()
	put, err := Put(r.Job)
	if err != nil {
		return err
	}
	return r.write(ctx, put)
}

func (r *Run) end(ctx context.Context, failure error) error {
	if r.Job.State, r.Job.UpdatedAt = Done, timestamppb.Now(); failure != nil {
		r.Job.State = Failed
	}
	value, err := encode(r.Job)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, etcdkv.Timeout)
	defer cancel()
	lease, err := r.runner.expiry(ctx)
	if err != nil {
		return err
	}
	id, task := r.Job.GetJobId(), r.Job.GetTask()
	if err := r.write(ctx, clientv3.OpDelete(etcdkv.OpenJobs+id), clientv3.OpPut(etcdkv.EndedJobs+id, value, clientv3.WithLease(lease))); err != nil {
		r.runner.doubtLease()
		return err
	}
	kind, state := KindName(task.GetKind()), StateName(r.Job.GetState())
	r.runner.ended.WithLabelValues(kind, state).Inc()
	r.runner.node.Log.Info("a job ended", "job", id, "kind", kind, "asset", asset.KeyOf(task.GetKey()), "state", state, "problem", r.Job.GetProblem())
	return nil
}

// KindName returns a kind as logs, metrics and the command line spell it.
func KindName(k commonv1.TaskKind) string {
	return strings.ToLower(strings.TrimPrefix(k.String(), "TASK_KIND_"))
}

// StateName is KindName for a state.
func StateName(s commonv1.JobState) string {
	return strings.ToLower(strings.TrimPrefix(s.String(), "JOB_STATE_"))
}

func (r *Run) write(ctx context.Context, writes ...clientv3.Op) error {
	ctx, cancel := context.WithTimeout(ctx, etcdkv.Timeout)
	defer cancel()
	unchanged := clientv3.Compare(clientv3.ModRevision(etcdkv.OpenJobs+r.Job.GetJobId()), "=", r.revision)
	result, err := r.runner.node.Etcd.Txn(ctx).If(unchanged).Then(writes...).Commit()
	switch {
	case err != nil:
		return etcdkv.Failed("store a job", err)
	case !result.Succeeded:
		return errTakenOver
	}
	r.revision = result.Header.Revision
	return nil
}

// Follow waits until the reports show that a has arrived on every receiver, and stores the progress
// meanwhile. It ends the attempt when that stops.
func (r *Run) Follow(ctx context.Context, a *commonv1.Asset, receivers []*commonv1.NodeRef, reports *report.Table) error {
	moved, saved := time.Now(), time.Now()
	for unsaved := true; ; {
		before := r.Job.GetTransferredBytes()
		if r.measure(a, receivers, reports.Copies(a)) {
			return nil
		}
		if r.Job.GetTransferredBytes() > before {
			moved, unsaved = time.Now(), true
		}
		if r.Job.GetTransferredBytes() > r.furthest {
			r.furthest, r.progressed = r.Job.GetTransferredBytes(), time.Now()
			r.note(nil)
		}
		if unsaved && time.Since(saved) >= saveEvery {
			if err := r.save(ctx); err != nil {
				return err
			}
			saved, unsaved = time.Now(), false
		}
		if time.Since(moved) > stallTime {
			return errStalled
		}
		if err := pause(ctx, followTick); err != nil {
			return err
		}
	}
}

func (r *Run) measure(a *commonv1.Asset, receivers []*commonv1.NodeRef, copies []*commonv1.Copy) (done bool) {
	cache := r.Job.GetTask().GetCache()
	size := asset.TransferSize(a, cache)
	r.Job.Targets, r.Job.TransferredBytes, r.Job.TotalBytes, done = nil, 0, size*int64(len(receivers)), true
	for _, cdf := range receivers {
		held := placement.On(copies, cdf.GetId())
		target := &commonv1.JobTarget{Cdf: cdf, TransferredBytes: min(held.GetTransferredBytes(), size), Done: placement.Arrived(held, cache)}
		if target.GetDone() {
			target.TransferredBytes = size
		}
		r.Job.Targets, done = append(r.Job.Targets, target), done && target.GetDone()
		r.Job.TransferredBytes += target.GetTransferredBytes()
	}
	return done
}

// Measure notes the progress of a transfer to the origin, which no report shows, and stores it now and then.
func (r *Run) Measure(ctx context.Context, transferred, total int64) error {
	if transferred > r.Job.GetTransferredBytes() {
		r.progressed = time.Now()
		r.note(nil)
	}
	if r.Job.TransferredBytes, r.Job.TotalBytes = transferred, total; time.Since(r.Job.GetUpdatedAt().AsTime()) < saveEvery {
		return nil
	}
	return r.save(ctx)
}

// Excuse keeps the job from being given up for the time that has passed.
func (r *Run) Excuse() { r.progressed = time.Now() }
