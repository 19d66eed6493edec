// Package answers keeps what the ALF said about assets, until the change log says otherwise.
package answers

import (
	"context"
	"strconv"
	"sync"
	"sync/atomic"

	"github.com/maypok86/otter/v2"
	"golang.org/x/sync/singleflight"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/membership"
)

const (
	// maxKept is the number of assets that a node knows without asking.
	maxKept = 100_000
	// maxAsking bounds what viewers who ask for unknown ids can put on the control plane.
	maxAsking = 1024
)

// Ask gets an answer no older than minRevision.
type Ask[T any] func(ctx context.Context, key asset.Key, minRevision int64) (T, error)

// Kept is a bounded cache of answers. It keeps no refusals, so a new asset is found at once.
type Kept[T any] struct {
	view    *membership.View
	ask     Ask[T]
	cache   *otter.Cache[asset.Key, T]
	former  *otter.Cache[asset.Key, []former[T]]
	flights singleflight.Group
	asking  atomic.Int32

	// epoch counts invalidations. An answer that was under way during one is not kept.
	mu    sync.Mutex
	epoch atomic.Int64
}

// New returns a cache that follows view.
func New[T any](view *membership.View, ask Ask[T]) *Kept[T] {
	k := &Kept[T]{view: view, ask: ask, cache: otter.Must(&otter.Options[asset.Key, T]{MaximumSize: maxKept})}
	k.former = otter.Must(&otter.Options[asset.Key, []former[T]]{MaximumSize: maxReplaced})
	view.Subscribe(k.forget)
	return k
}

func (k *Kept[T]) forget(news membership.News) {
	if !news.Whole && len(news.Changes) == 0 {
		return
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	k.epoch.Add(1)
	if news.Whole {
		k.former.InvalidateAll() // a removal may have been missed
		k.cache.InvalidateAll()
		return
	}
	for _, change := range news.Changes {
		k.retire(change)
		k.cache.Invalidate(change.Key())
	}
}

// Get returns the kept answer, or else asks. A crowd that wants one asset asks once.
func (k *Kept[T]) Get(ctx context.Context, key asset.Key) (answer T, err error) {
	if answer, ok := k.cache.GetIfPresent(key); ok {
		return answer, nil
	}
	shared, err, _ := k.flights.Do(key.String()+"/"+strconv.FormatInt(k.epoch.Load(), 10), func() (any, error) {
		defer k.asking.Add(-1)
		if k.asking.Add(1) > maxAsking {
			return nil, fault.New(fault.Unavailable, "more than %d assets are being looked up; try again", maxAsking)
		}
		return k.Refresh(context.WithoutCancel(ctx), key)
	})
	answer, _ = shared.(T)
	return answer, err
}

// Refresh always asks, and falls back on the kept answer while nobody can be reached.
func (k *Kept[T]) Refresh(ctx context.Context, key asset.Key) (T, error) {
	epoch := k.epoch.Load()
	answer, err := k.ask(ctx, key, k.view.Now().LastChange)
	if fault.Of(err) == fault.Unavailable {
		if kept, ok := k.cache.GetIfPresent(key); ok {
			return kept, nil
		}
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	if err == nil && epoch == k.epoch.Load() {
		k.cache.Set(key, answer)
	}
	return answer, err
}
