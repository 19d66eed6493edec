package store

import (
	"context"
	"fmt"
	"runtime/debug"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/fault"
)

// maxUnstored bounds the memory of made items that are not on disk. One that the store cannot take
// stays there until its slowest reader is done.
const maxUnstored = 512 << 20

var (
	errDropped  = fault.New(fault.UnknownAsset, "the asset has been removed")
	errUnstored = fault.New(fault.Unavailable, "%d MiB of packaged files are waiting for the store, or passing through it", maxUnstored>>20)
)

// Maker returns the whole of an item, and the same bytes each time. It must not wait for ever.
type Maker func(ctx context.Context) ([]byte, error)

// making is one run of a Maker, shared by all who want its item meanwhile. If the store cannot take
// the bytes, it lasts for as long as anyone reads them.
type making struct {
	name   Name
	cancel context.CancelCauseFunc
	users  int // guarded by the store's lock

	// These are set before done is closed.
	done     chan struct{}
	handle   *Handle
	err      error
	unstored int64
}

// Made opens an item that is made whole, and whose size is not known before. It calls maker unless
// the store has all of the item, and a crowd shares one call.
func (s *Store) Made(ctx context.Context, name Name, maker Maker) (*Handle, error) {
	if h := s.whole(name); h != nil {
		return h, nil
	}
	m := s.join(ctx, name, maker)
	var err error
	select {
	case <-m.done:
		err = m.err
	case <-ctx.Done():
		err = ctx.Err()
	}
	if err != nil {
		s.leave(m)
		return nil, err
	}
	it := m.handle.item
	it.holders.Add(1)
	if m.unstored > 0 {
		return &Handle{item: it, source: m.handle.source, making: m}, nil
	}
	s.leave(m)
	return &Handle{item: it}, nil
}

// whole opens an item if every slice of it is there and sound. Its handle needs no source.
func (s *Store) whole(name Name) *Handle {
	size, known := s.sizeOf(name)
	if !known {
		return nil
	}
	h := s.Item(name, size, nil)
	if !h.item.whole.Load() && !h.item.checkAll() {
		h.Close()
		return nil
	}
	return h
}

func (s *Store) sizeOf(name Name) (size int64, known bool) {
	s.mu.Lock()
	it := s.open[name]
	s.mu.Unlock()
	if it != nil {
		return it.size, true
	}
	r, known := s.meta.item(idOf(name))
	return r.size, known && r.name == name
}

func (s *Store) join(ctx context.Context, name Name, maker Maker) *making {
	s.mu.Lock()
	defer s.mu.Unlock()
	m := s.makings[name]
	if m == nil {
		// It outlives the reader who started it, since others may be waiting, and so is a user itself.
		ctx, cancel := context.WithCancelCause(context.WithoutCancel(ctx))
		m = &making{name: name, cancel: cancel, users: 1, done: make(chan struct{})}
		s.makings[name] = m
		s.fills.Go(func() {
			defer s.leave(m)
			defer cancel(nil)
			defer context.AfterFunc(s.running, func() { cancel(nil) })()
			s.finish(ctx, m, s.make(ctx, m, maker))
		})
	}
	m.users++
	return m
}

func (s *Store) make(ctx context.Context, m *making, maker Maker) (err error) {
	// No request's guard covers this goroutine, and one odd film must not end every viewer's stream.
	defer func() {
		if cause := recover(); cause != nil {
			s.cfg.Log.Error("making an item panicked", "item", m.name, "cause", cause, "stack", string(debug.Stack()))
			err = fmt.Errorf("make %s of %s: %v", m.name.Item, m.name.Group, cause)
		}
	}()
	// Another making may have ended since the reader looked.
	if m.handle = s.whole(m.name); m.handle != nil {
		return nil
	}
	data, err := maker(ctx)
	if err != nil {
		return err
	}
	size := int64(len(data))
	if size > 0 {
		m.handle = s.Item(m.name, size, inMemory(data))
	}
	if size == 0 || size != m.handle.Size() {
		return fmt.Errorf("%s of %s was made with %d bytes, which is none or not what it had before", m.name.Item, m.name.Group, size)
	}
	// A Drop from here on finds the item, and one before has ended ctx.
	if err := ctx.Err(); err != nil {
		return err
	}
	if m.unstored = size; s.unstored.Add(size) > maxUnstored {
		return errUnstored
	}
	if err = m.handle.Acquire(ctx); err == nil && m.handle.item.checkAll() {
		m.unstored = 0
		s.unstored.Add(-size)
	}
	return err
}

// finish tells the users. Only bytes that are in memory alone are left for latecomers to share.
func (s *Store) finish(ctx context.Context, m *making, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if m.err = err; ctx.Err() != nil {
		m.err = context.Cause(ctx)
	}
	if m.err != nil || m.unstored == 0 {
		s.unlist(m)
	}
	close(m.done)
}

// unlist keeps new users from m. The caller holds s.mu.
func (s *Store) unlist(m *making) {
	if s.makings[m.name] == m {
		delete(s.makings, m.name)
	}
}

func (s *Store) leave(m *making) {
	s.mu.Lock()
	m.users--
	last := m.users == 0
	if last {
		s.unlist(m)
	}
	s.mu.Unlock()
	if last && m.handle != nil {
		s.unstored.Add(-m.unstored)
		m.handle.Close()
	}
}

// dropMakings keeps what is being made from bringing a dropped group back. The caller holds s.mu.
func (s *Store) dropMakings(group string) {
	for name, m := range s.makings {
		if name.Group == group {
			m.cancel(errDropped)
			s.unlist(m)
		}
	}
}

func inMemory(data []byte) Source {
	return func(_ context.Context, first, count int64, take func([]byte, uint32) error) error {
		for n := first; n < first+count; n++ {
			slice := data[n*asset.SliceSize:][:asset.SliceLength(int64(len(data)), n)]
			if err := take(slice, asset.Checksum(slice)); err != nil {
				return err
			}
		}
		return nil
	}
}
