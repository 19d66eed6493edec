package store

import (
	"context"
	"errors"
	"io/fs"
	"maps"
	"os"
	"slices"
	"time"

	"golang.org/x/time/rate"

	"github.com/spancast/spancast/internal/asset"
)

const (
	// firstScrub is the longest wait for the first pass, so that a CDF which restarts often is scrubbed too.
	firstScrub = 10 * time.Minute
	// leastScrubRate, in bytes a second, lets a small store be done early.
	leastScrubRate = 1 << 20
)

// scrub verifies every slice once in each period, until ctx ends. A slice that fails is dropped, and
// damaged hears of its item.
func (s *Store) scrub(ctx context.Context, every time.Duration, damaged func(Name)) {
	for next := time.Now().Add(min(every, firstScrub)); ; {
		select {
		case <-ctx.Done():
			return
		case <-time.After(time.Until(next)):
		}
		next = time.Now().Add(every)
		s.mu.Lock()
		ids := slices.Collect(maps.Keys(s.clock.slots)) // in another order each time
		pace := rate.NewLimiter(rate.Limit(max(float64(s.clock.used)/every.Seconds(), leastScrubRate)), asset.SliceSize)
		s.mu.Unlock()
		for _, id := range ids {
			if r, known := s.meta.item(id); known && ctx.Err() == nil && !s.scrubItem(ctx, pace, id, r) {
				damaged(r.name)
			}
		}
	}
}

// scrubItem reports whether the item is sound. It opens the file itself, since a handle would count as a
// use, and spare the item from eviction.
func (s *Store) scrubItem(ctx context.Context, pace *rate.Limiter, id itemID, r record) (sound bool) {
	file, err := os.Open(s.path(id))
	if errors.Is(err, fs.ErrNotExist) {
		return !s.dropLost(id, r.name)
	} else if err != nil {
		return true // the next pass tries again
	}
	defer file.Close()
	sums := map[int64]uint32{}
	_ = s.meta.slices(id, func(n int64, sum uint32) { sums[n] = sum })
	sound, buffer := true, make([]byte, asset.SliceSize)
	for n := range asset.Slices(r.size) {
		data := buffer[:asset.SliceLength(r.size, n)]
		sum, stored := sums[n]
		if !stored || pace.WaitN(ctx, len(data)) != nil {
			continue
		}
		s.Stats.ScrubbedBytes.Add(uint64(len(data)))
		if _, err := file.ReadAt(data, n*asset.SliceSize); err != nil || asset.Checksum(data) != sum {
			sound = s.recheck(r, n) && sound
		}
	}
	return sound
}

// recheck has the last word on a slice, since the item may have been replaced meanwhile.
func (s *Store) recheck(r record, n int64) (sound bool) {
	h := s.Stored(r.name)
	if h == nil {
		return true
	}
	defer h.Close()
	h.item.suspect(n)
	_, sound = h.item.verified(n)
	return sound
}

// dropLost removes an item whose file has gone, and reports whether it had.
func (s *Store) dropLost(id itemID, name Name) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if _, err := os.Stat(s.path(id)); !s.clock.has(id) || !errors.Is(err, fs.ErrNotExist) {
		return false
	}
	s.cfg.Log.Warn("a stored file has gone", "item", name)
	note := s.Note(name.Group)
	if s.remove(id, name); note != nil {
		s.SetNote(name.Group, note)
	}
	return true
}
