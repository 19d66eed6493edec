// Package jobs keeps long work in etcd, and runs it. A job is under etcdkv.OpenJobs until it ends,
// and then under etcdkv.EndedJobs for a week. Its value is one byte with the format's version,
// followed by a spancast.common.v1.Job.
package jobs

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"time"

	"go.etcd.io/etcd/api/v3/mvccpb"
	clientv3 "go.etcd.io/etcd/client/v3"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/spancast/spancast/internal/etcdkv"
	"github.com/spancast/spancast/internal/fault"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
)

const (
	format = 1
	// maxOpen bounds the unfinished jobs. A mandatory removal is taken all the same.
	maxOpen = 10_000
	idBytes = 8
)

// The states, by shorter names.
const (
	Waiting = commonv1.JobState_JOB_STATE_WAITING
	Running = commonv1.JobState_JOB_STATE_RUNNING
	Done    = commonv1.JobState_JOB_STATE_DONE
	Failed  = commonv1.JobState_JOB_STATE_FAILED
)

// Ended reports whether a job is over.
func Ended(job *commonv1.Job) bool { return job.GetState() == Done || job.GetState() == Failed }

// Failure returns why a job failed, and nil for any other.
func Failure(job *commonv1.Job) error {
	if job.GetState() != Failed {
		return nil
	}
	return fault.New(cmp.Or(fault.Reason(job.GetProblemReason()), fault.Internal), "the job %s failed: %s", job.GetJobId(), job.GetProblem())
}

// New returns a job that does task to a. The same task with the same retryKey has the same id,
// unless that key is empty.
func New(a *commonv1.Asset, task *commonv1.Task, retryKey, cause string) *commonv1.Job {
	task = proto.CloneOf(task)
	task.Key, task.Version, task.IngestedAt = a.GetKey(), a.GetVersion(), a.GetIngestedAt()
	fields, _ := proto.MarshalOptions{Deterministic: true}.Marshal(task) // its strings have come over the wire
	sum := sha256.Sum256(fmt.Appendf(nil, "%x/%s", fields, cmp.Or(retryKey, rand.Text())))
	now := timestamppb.Now()
	return &commonv1.Job{JobId: hex.EncodeToString(sum[:idBytes]), Task: task, State: Waiting, Cause: cause, CreatedAt: now, UpdatedAt: now}
}

// Subject refuses an asset that is no longer the one that a task is about.
func Subject(task *commonv1.Task, a *commonv1.Asset) error {
	if a.GetVersion() != task.GetVersion() || !proto.Equal(a.GetIngestedAt(), task.GetIngestedAt()) {
		return fault.New(fault.UnknownAsset, "%q has been replaced", task.GetKey().GetId())
	}
	return nil
}

func encode(job *commonv1.Job) (string, error) {
	value, err := proto.MarshalOptions{}.MarshalAppend([]byte{format}, job)
	return string(value), err
}

func decode(kv *mvccpb.KeyValue) (*commonv1.Job, error) {
	if len(kv.Value) == 0 || kv.Value[0] != format {
		return nil, fmt.Errorf("%s is not in the format %d, which this release reads", kv.Key, format)
	}
	job := &commonv1.Job{}
	if err := proto.Unmarshal(kv.Value[1:], job); err != nil {
		return nil, fmt.Errorf("decode %s: %w", kv.Key, err)
	}
	return job, nil
}

// Put returns the write that stores a new job, for a transaction of the caller's.
func Put(job *commonv1.Job) (clientv3.Op, error) {
	value, err := encode(job)
	return clientv3.OpPut(etcdkv.OpenJobs+job.GetJobId(), value), err
}

// Submit stores a new job. If its id is taken, it returns the job that has it.
func Submit(ctx context.Context, kv clientv3.KV, job *commonv1.Job) (*commonv1.Job, error) {
	ctx, cancel := context.WithTimeout(ctx, etcdkv.Timeout)
	defer cancel()
	if job.GetTask().GetKind() != commonv1.TaskKind_TASK_KIND_REMOVE_ASSET {
		open, err := kv.Get(ctx, etcdkv.OpenJobs, clientv3.WithPrefix(), clientv3.WithCountOnly())
		if err != nil {
			return nil, etcdkv.Failed("count the jobs", err)
		}
		if open.Count >= maxOpen {
			return nil, fault.New(fault.Busy, "%d jobs are unfinished, which is the limit; try again", maxOpen)
		}
	}
	put, err := Put(job)
	if err != nil {
		return nil, err
	}
	absent := func(prefix string) clientv3.Cmp {
		return clientv3.Compare(clientv3.CreateRevision(prefix+job.GetJobId()), "=", 0)
	}
	result, err := kv.Txn(ctx).If(absent(etcdkv.OpenJobs), absent(etcdkv.EndedJobs)).Then(put).Commit()
	switch {
	case err != nil:
		return nil, etcdkv.Failed("store a job", err)
	case !result.Succeeded:
		return Get(ctx, kv, job.GetJobId())
	}
	return job, nil
}

// Get returns a job.
func Get(ctx context.Context, kv clientv3.KV, id string) (*commonv1.Job, error) {
	found, _, err := read(ctx, kv, clientv3.OpGet(etcdkv.OpenJobs+id), clientv3.OpGet(etcdkv.EndedJobs+id))
	if err != nil {
		return nil, err
	}
	if len(found) == 0 {
		return nil, fault.New(fault.UnknownJob, "no job %.130q; one is kept for a week after its end", id)
	}
	return decode(found[0])
}

// List returns up to limit jobs: the open ones from the oldest on, and then the others from the latest.
func List(ctx context.Context, kv clientv3.KV, limit int) (jobs []*commonv1.Job, more bool, err error) {
	first := func(prefix string, order clientv3.SortOrder) clientv3.Op {
		return clientv3.OpGet(prefix, clientv3.WithPrefix(), clientv3.WithSort(clientv3.SortByCreateRevision, order), clientv3.WithLimit(int64(limit)))
	}
	found, count, err := read(ctx, kv, first(etcdkv.OpenJobs, clientv3.SortAscend), first(etcdkv.EndedJobs, clientv3.SortDescend))
	for _, stored := range found[:min(len(found), limit)] {
		// A job of a later release must not hide the others.
		if job, err := decode(stored); err == nil {
			jobs = append(jobs, job)
		}
	}
	return jobs, count > int64(limit), err
}

// read makes its reads at one revision, so that a job that ends meanwhile is seen once.
func read(ctx context.Context, kv clientv3.KV, gets ...clientv3.Op) (found []*mvccpb.KeyValue, count int64, err error) {
	ctx, cancel := context.WithTimeout(ctx, etcdkv.Timeout)
	defer cancel()
	result, err := kv.Txn(ctx).Then(gets...).Commit()
	if err != nil {
		return nil, 0, etcdkv.Failed("read the jobs", err)
	}
	for _, answer := range result.Responses {
		found, count = append(found, answer.GetResponseRange().GetKvs()...), count+answer.GetResponseRange().GetCount()
	}
	return found, count, nil
}

// Await asks get for a job until that has ended.
func Await(ctx context.Context, job *commonv1.Job, get func() (*commonv1.Job, error)) (_ *commonv1.Job, err error) {
	const shortest, longest = 5 * time.Millisecond, 500 * time.Millisecond
	for began := time.Now(); err == nil && !Ended(job); job, err = get() {
		if err := pause(ctx, min(shortest+time.Since(began)/4, longest)); err != nil {
			return job, err
		}
	}
	return job, err
}

func pause(ctx context.Context, d time.Duration) error {
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-time.After(d):
		return nil
	}
}
