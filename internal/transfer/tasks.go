package transfer

import (
	"context"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/fault"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
)

const (
	// maxTasks leaves most of a CDF's fills to its viewers.
	maxTasks = 16
	// maxFailures bounds the errors that wait for their order to be repeated.
	maxFailures = 1024
	// failureTime outlasts the pause between two attempts of a job. An older failure would meet another job.
	failureTime = 15 * time.Second
)

// Tasks runs a node's transfers in the background. It keeps no queue and tries nothing again: that
// is for the job that repeats the order.
type Tasks struct {
	log     *slog.Logger
	ctx     context.Context
	stop    context.CancelFunc
	workers sync.WaitGroup

	mu       sync.Mutex
	running  map[taskName]struct{}
	failures map[taskName]failure
}

type taskName struct {
	key               asset.Key
	version, receiver string
	cache             bool
}

type failure struct {
	err error
	at  time.Time
}

// NewTasks returns tasks that end when Run does.
func NewTasks(log *slog.Logger) *Tasks {
	ctx, stop := context.WithCancel(context.Background())
	return &Tasks{log: log, ctx: ctx, stop: stop, running: map[taskName]struct{}{}, failures: map[taskName]failure{}}
}

// Run waits until ctx ends, and then stops every task.
func (t *Tasks) Run(ctx context.Context) error {
	<-ctx.Done()
	t.mu.Lock()
	t.stop()
	t.mu.Unlock()
	t.workers.Wait()
	return nil
}

// Start runs one receiver's part of a transfer, unless that is running. If its last run has just
// failed, Start returns that error instead, once.
func (t *Tasks) Start(order *commonv1.Transfer, receiver string, work func(context.Context) error) error {
	name := taskName{asset.KeyOf(order.GetAsset().GetKey()), order.GetAsset().GetVersion(), receiver, order.GetCache()}
	t.mu.Lock()
	defer t.mu.Unlock()
	last := t.failures[name]
	delete(t.failures, name)
	switch _, running := t.running[name]; {
	case running:
		return nil
	case time.Since(last.at) < failureTime:
		return last.err
	case t.ctx.Err() != nil:
		return fault.New(fault.Unavailable, "this node is shutting down")
	case len(t.running) >= maxTasks:
		return fault.New(fault.Busy, "a node is running %d transfers, which is its limit", maxTasks)
	}
	t.running[name] = struct{}{}
	t.workers.Go(func() { t.finish(name, work(t.ctx)) })
	return nil
}

func (t *Tasks) finish(name taskName, err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	delete(t.running, name)
	if err == nil || t.ctx.Err() != nil {
		return
	}
	t.log.Warn("a transfer failed", "asset", name.key, "receiver", name.receiver, "error", err)
	if len(t.failures) >= maxFailures {
		clear(t.failures)
	}
	t.failures[name] = failure{fmt.Errorf("transfer to %s: %w", name.receiver, err), time.Now()}
}
