package ims

import (
	"context"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"
)

// crew runs a bounded number of jobs, which outlive the context that it was made in.
type crew struct {
	ctx    context.Context
	cancel context.CancelFunc
	size   int64
	places *semaphore.Weighted
	once   sync.Once
}

func newCrew(ctx context.Context, size int64) *crew {
	c := &crew{size: size, places: semaphore.NewWeighted(size)}
	c.ctx, c.cancel = context.WithCancel(context.WithoutCancel(ctx))
	return c
}

// try starts job if there is a place for it now.
func (c *crew) try(job func(context.Context)) bool {
	if !c.places.TryAcquire(1) {
		return false
	}
	go c.run(job)
	return true
}

// start waits for a place, and starts job.
func (c *crew) start(ctx context.Context, job func(context.Context)) error {
	if err := c.places.Acquire(ctx, 1); err != nil {
		return err
	}
	go c.run(job)
	return nil
}

func (c *crew) run(job func(context.Context)) {
	defer c.places.Release(1)
	job(c.ctx)
}

// stop takes no more jobs, and waits for those in hand. It cancels them after patience.
func (c *crew) stop(patience time.Duration) {
	defer time.AfterFunc(patience, c.cancel).Stop()
	c.once.Do(func() { _ = c.places.Acquire(context.Background(), c.size) }) // only a context can fail it
	c.cancel()
}
