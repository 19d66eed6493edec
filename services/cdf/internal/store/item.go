package store

import (
	"container/list"
	"context"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/spancast/spancast/internal/asset"
)

type sliceState uint8

const (
	absent sliceState = iota
	filling
	// unchecked is a slice from before the item was opened. sendfile never sees the bytes, so they
	// are verified once before the first reader gets them.
	unchecked
	checking
	good
)

// item is an open item.
type item struct {
	store   *Store
	name    Name
	id      itemID
	size    int64
	loading sync.Once
	// clashes says that another name has this id, which leaves this one to pass through.
	clashes bool

	// These are guarded by the store's lock. file is set before any slice is good.
	file    *os.File
	idle    *list.Element
	dropped bool
	durable int64

	// holders counts handles and fills. It leaves zero and reaches it only under the store's lock.
	holders atomic.Int32
	// syncing counts the fills that have yet to record what they wrote.
	syncing atomic.Int32
	// whole is set once every slice is good, and spares readers the lock.
	whole atomic.Bool

	mu      sync.Mutex
	states  []sliceState
	sums    []uint32
	good    int
	fills   []*fill
	failed  time.Time     // of the last fill that failed
	changed chan struct{} // closed when a slice stops filling or checking
}

func (it *item) load() {
	s, count := it.store, asset.Slices(it.size)
	it.states, it.sums = make([]sliceState, count), make([]uint32, count)
	r, known := s.meta.item(it.id)
	if it.clashes = known && (r.name != it.name || r.size != it.size); !known || it.clashes {
		return
	}
	file, err := os.OpenFile(s.path(it.id), os.O_RDWR, 0)
	if err != nil {
		return
	}
	var durable int64
	// The slices that a failed scan misses are fetched again.
	_ = s.meta.slices(it.id, func(n int64, sum uint32) {
		if n >= 0 && n < count {
			it.states[n], it.sums[n] = unchecked, sum
			durable += int64(asset.SliceLength(it.size, n))
		}
	})
	s.mu.Lock()
	defer s.mu.Unlock()
	it.file, it.durable = file, durable
}

func (it *item) closeFile() {
	if it.file != nil {
		_ = it.file.Close() // fills have synced what they wrote
	}
}

// settle ends the filling or checking of slice n. The caller holds it.mu.
func (it *item) settle(n int64, state sliceState) {
	if it.states[n] = state; state == good {
		it.good++
		it.whole.Store(it.good == len(it.states))
	}
	close(it.changed)
	it.changed = make(chan struct{})
}

// await returns once slice n is good. It starts the fills that a reader needs who goes on to the
// slice before end.
func (it *item) await(ctx context.Context, source Source, n, end int64) error {
	var awaited *fill
	it.mu.Lock()
	for {
		switch it.states[n] {
		case good:
			it.readAhead(ctx, source, n, end)
			it.mu.Unlock()
			return nil
		case unchecked:
			it.check(n)
			continue
		case absent:
			if awaited != nil && awaited.err != nil {
				it.mu.Unlock()
				return awaited.err
			}
			awaited = it.startFill(ctx, source, n, end)
		case filling:
			awaited = it.fillOf(n)
		case checking:
		}
		changed := it.changed
		it.mu.Unlock()
		select {
		case <-changed:
		case <-ctx.Done():
			return ctx.Err()
		}
		it.mu.Lock()
	}
}

// goodUntil returns the first slice from n on that is not good, or end.
func (it *item) goodUntil(n, end int64) int64 {
	it.mu.Lock()
	defer it.mu.Unlock()
	for n < end && it.states[n] == good {
		n++
	}
	return n
}

// checkAll verifies the slices that nobody has yet, and reports whether the item is whole. It fetches nothing.
func (it *item) checkAll() bool {
	it.mu.Lock()
	defer it.mu.Unlock()
	for n := range int64(len(it.states)) {
		it.verify(n)
	}
	return it.whole.Load()
}

// verify returns once slice n is neither unchecked nor being checked. The caller holds it.mu.
func (it *item) verify(n int64) {
	for {
		switch it.states[n] {
		case unchecked:
			it.check(n)
		case checking:
			changed := it.changed
			it.mu.Unlock()
			<-changed
			it.mu.Lock()
		case absent, filling, good:
			return
		}
	}
}

// suspect has slice n verified again before it is next read.
func (it *item) suspect(n int64) {
	it.mu.Lock()
	defer it.mu.Unlock()
	if it.states[n] == good {
		it.whole.Store(false)
		it.states[n] = unchecked
		it.good--
	}
}

var sliceBuffers = sync.Pool{New: func() any { return new([asset.SliceSize]byte) }}

// check verifies slice n. The caller holds it.mu, which is let go during the read.
func (it *item) check(n int64) {
	sum := it.sums[n]
	it.states[n] = checking
	it.mu.Unlock()

	buffer, _ := sliceBuffers.Get().(*[asset.SliceSize]byte)
	data := buffer[:asset.SliceLength(it.size, n)]
	_, err := it.file.ReadAt(data, n*asset.SliceSize)
	state := good
	if err != nil || asset.Checksum(data) != sum {
		state = absent
		it.store.Stats.DamagedSlices.Add(1)
		it.store.cfg.Log.Warn("a stored slice is damaged, and will be fetched again", "item", it.name, "slice", n, "error", err)
		it.store.unreserve(it, onDisk(int64(len(data))))
		it.store.record(it, -int64(len(data)), 0, nil)
	}
	sliceBuffers.Put(buffer)

	it.mu.Lock()
	it.settle(n, state)
}
