package store

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/fault"
)

// ErrAbsent is for a slice that the store lacks, and was not to fetch.
var ErrAbsent = fault.New(fault.UnknownAsset, "this CDF lacks the slice")

// Stored opens an item of which the store has some, for Slice alone. It returns nil for any other.
func (s *Store) Stored(name Name) *Handle {
	if size, known := s.sizeOf(name); known {
		return s.Item(name, size, nil)
	}
	return nil
}

// Durable returns how many bytes of an item are durable.
func (s *Store) Durable(name Name) int64 {
	if r, known := s.meta.item(idOf(name)); known && r.name == name {
		return r.durable
	}
	return 0
}

// InUse reports whether anyone holds an item of a group.
func (s *Store) InUse(group string) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.held[group] > 0
}

// Slice returns slice n with the checksum that it came with, for another node. A handle from Stored
// neither starts a fill nor waits for one, so two CDFs cannot wait for each other.
func (h *Handle) Slice(ctx context.Context, n int64) ([]byte, uint32, error) {
	it := h.item
	if h.source != nil {
		if err := it.await(ctx, h.source, n, asset.Slices(it.size)); errors.Is(err, errNoRoom) {
			data, err := h.pass(ctx, n)
			return data, asset.Checksum(data), err
		} else if err != nil {
			return nil, 0, err
		}
	}
	sum, present := it.verified(n)
	if !present {
		return nil, 0, ErrAbsent
	}
	data := make([]byte, asset.SliceLength(it.size, n))
	if _, err := it.file.ReadAt(data, n*asset.SliceSize); err != nil || asset.Checksum(data) != sum {
		return nil, 0, fmt.Errorf("slice %d of %s is damaged on this CDF", n, it.name.Group)
	}
	return data, sum, nil
}

// verified returns the checksum of slice n, if that is good.
func (it *item) verified(n int64) (sum uint32, present bool) {
	it.mu.Lock()
	defer it.mu.Unlock()
	it.verify(n)
	return it.sums[n], it.states[n] == good
}

// Secure fetches all that the item lacks, and returns once that is durable.
func (h *Handle) Secure(ctx context.Context) error {
	const poll = 2 * time.Millisecond
	it := h.item
	for n := range asset.Slices(it.size) {
		if err := it.await(ctx, h.source, n, asset.Slices(it.size)); errors.Is(err, errNoRoom) {
			return h.whyNoRoom()
		} else if err != nil {
			return err
		}
	}
	// A slice can be read before it is synced, and its fill then has a moment to go.
	for !h.Complete() {
		if it.syncing.Load() == 0 && !h.Complete() {
			return h.whyNoRoom()
		}
		select {
		case <-time.After(poll):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}

func (h *Handle) whyNoRoom() error {
	s := h.item.store
	s.mu.Lock()
	dropped := h.item.dropped
	s.mu.Unlock()
	switch {
	case dropped:
		return fault.New(fault.InUse, "the copy was removed while it was being made")
	case s.Problem() != nil:
		return fault.New(fault.NoSpace, "%w", s.Problem())
	case onDisk(h.item.size) > s.cfg.MaxBytes:
		return fault.New(fault.NoSpace, "the file is larger than the store")
	}
	return fault.New(fault.Unavailable, "the store is full of what is being delivered")
}
