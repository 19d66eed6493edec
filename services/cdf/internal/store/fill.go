package store

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/spancast/spancast/internal/asset"
)

const (
	// runSlices is how many slices one fill fetches and then syncs.
	runSlices = 16
	// aheadSlices is how far ahead of a reader the next fill starts.
	aheadSlices = 8
	// aheadPause keeps read-ahead from hammering a source that fails.
	aheadPause = time.Second
)

// Source calls take with count slices from first on, in order, each with its checksum. It must not
// wait for ever.
type Source func(ctx context.Context, first, count int64, take func(data []byte, sum uint32) error) error

// fill is a run of slices on its way in. It outlives the reader who started it, since others may
// be waiting for it.
type fill struct {
	first, end int64
	err        error // guarded by the item's lock
}

func (it *item) fillOf(n int64) *fill {
	return it.fills[slices.IndexFunc(it.fills, func(f *fill) bool { return f.first <= n && n < f.end })]
}

// readAhead starts a fill if the reader at slice n will soon meet a gap. The caller holds it.mu.
func (it *item) readAhead(ctx context.Context, source Source, n, end int64) {
	ahead := it.states[n:max(n, min(n+aheadSlices, end))]
	if gap := slices.Index(ahead, absent); gap >= 0 && time.Since(it.failed) > aheadPause {
		it.startFill(ctx, source, n+int64(gap), end)
	}
}

// startFill claims the absent slices from first on. The caller holds it.mu, and a handle.
func (it *item) startFill(ctx context.Context, source Source, first, end int64) *fill {
	f := &fill{first: first, end: first}
	for ; f.end < min(first+runSlices, end) && it.states[f.end] == absent; f.end++ {
		it.states[f.end] = filling
	}
	it.fills = append(it.fills, f)
	s := it.store
	it.holders.Add(1)
	it.syncing.Add(1)
	s.fills.Go(func() {
		defer s.release(it)
		defer it.syncing.Add(-1)
		ctx, cancel := context.WithCancel(context.WithoutCancel(ctx)) // keeps the reader's trace
		defer cancel()
		defer context.AfterFunc(s.running, cancel)()
		it.run(ctx, source, f)
	})
	return f
}

func (it *item) run(ctx context.Context, source Source, f *fill) {
	s := it.store
	s.places <- struct{}{}
	defer func() { <-s.places }()

	var sums []uint32
	err := s.reserve(it, onDisk(it.bytes(f.first, f.end)))
	if err == nil {
		err = it.fetch(ctx, source, f.first, f.end, func(n int64, data []byte, sum uint32) error {
			if _, err := it.file.WriteAt(data, n*asset.SliceSize); err != nil {
				s.health.note(err)
				return errNoRoom
			}
			sums = append(sums, sum)
			s.Stats.FilledBytes.Add(uint64(len(data)))
			it.mu.Lock()
			defer it.mu.Unlock()
			it.sums[n] = sum
			it.settle(n, good)
			return nil
		})
		s.unreserve(it, onDisk(it.bytes(f.first+int64(len(sums)), f.end)))
	}
	reached := f.first + int64(len(sums))

	it.mu.Lock()
	it.fills = slices.DeleteFunc(it.fills, func(other *fill) bool { return other == f })
	for n := reached; n < f.end; n++ {
		f.err, it.failed = err, time.Now()
		it.settle(n, absent)
	}
	it.mu.Unlock()

	if len(sums) == 0 {
		return
	}
	if err := it.file.Sync(); err != nil {
		s.health.note(err)
		return
	}
	s.record(it, it.bytes(f.first, reached), f.first, sums)
	s.meta.sync()
}

// bytes returns the length of the slices from first to before end.
func (it *item) bytes(first, end int64) int64 {
	return min(end*asset.SliceSize, it.size) - min(first*asset.SliceSize, it.size)
}

// fetch passes on the slices from first to before end, once each has proved whole.
func (it *item) fetch(ctx context.Context, source Source, first, end int64, take func(n int64, data []byte, sum uint32) error) error {
	if source == nil { // the item was whole when it was opened
		return ErrAbsent
	}
	n := first
	err := source(ctx, first, end-first, func(data []byte, sum uint32) error {
		if n == end || len(data) != asset.SliceLength(it.size, n) || asset.Checksum(data) != sum {
			return fmt.Errorf("slice %d of %s arrived damaged", n, it.name.Group)
		}
		n++
		return take(n-1, data, sum)
	})
	if err == nil && n < end {
		err = errors.New("the source sent too few slices of " + it.name.Group)
	}
	return err
}

// record notes that an item has gained or lost durable bytes.
func (s *Store) record(it *item, bytes, first int64, sums []uint32) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if it.dropped {
		return
	}
	before := record{it.name, it.size, it.durable}
	it.durable += bytes
	now := record{it.name, it.size, it.durable}
	if s.meta.put(it.id, now, first, sums); now.holding() != before.holding() {
		s.cfg.Changed(it.name, now.holding())
	}
}
