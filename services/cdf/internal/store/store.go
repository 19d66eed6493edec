// Package store is a CDF's cache on disk. An item is a sparse file that fills slice by slice while
// readers follow. The store is bounded in size, survives kill -9, and never stops delivery: what
// it cannot keep, it passes through.
package store

import (
	"cmp"
	"container/list"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
)

const (
	// Format is the version of the layout in meta.go.
	Format = 1
	// maxIdle is how many items stay open without a reader, so that a hit needs no disk look-up.
	maxIdle = 1024
	// maxFills is how many runs of slices are fetched at a time.
	maxFills = 64
)

// Name identifies an item. One name must always mean the same bytes.
type Name struct {
	// Group is what Drop takes: all the items of one asset.
	Group string
	Item  string
}

// Holding is how much of an item is durable.
type Holding int

// The holdings.
const (
	None Holding = iota
	Some
	All
)

// Config is a store's settings.
type Config struct {
	Dir      string
	MaxBytes int64
	Log      *slog.Logger
	// Changed hears of each item at Open, and then whenever its holding changes. It must not call
	// the store.
	Changed func(Name, Holding)
	// Stats, if it is set, is shared with other stores.
	Stats *Stats
}

// Stats are totals since Open.
type Stats struct {
	FilledBytes, PassedBytes, Evictions, DamagedSlices, ScrubbedBytes atomic.Uint64
}

// Store is safe for concurrent use. Its lock and an item's are never held together.
type Store struct {
	Stats *Stats

	cfg     Config
	meta    *meta
	health  health
	running context.Context
	stop    context.CancelFunc
	fills   sync.WaitGroup
	places  chan struct{}
	// unstored counts the bytes of made items that are in memory alone.
	unstored atomic.Int64

	mu      sync.Mutex
	open    map[Name]*item
	makings map[Name]*making
	held    map[string]int // counts the items that have holders, by group
	idle    list.List      // of *item, the longest idle first
	clock   clock
	pins    pins
	trashed uint64
}

// Open opens or makes the store in cfg.Dir. It shrinks one that is larger than cfg.MaxBytes.
func Open(cfg Config) (*Store, error) {
	s := &Store{Stats: cmp.Or(cfg.Stats, new(Stats)), cfg: cfg, open: map[Name]*item{}, makings: map[Name]*making{}, held: map[string]int{}, places: make(chan struct{}, maxFills), clock: newClock()}
	s.health = health{dir: cfg.Dir, log: cfg.Log}
	err := errors.Join(os.RemoveAll(s.trashDir()), os.MkdirAll(s.trashDir(), 0o700), os.MkdirAll(s.itemsDir(), 0o700))
	if err == nil {
		s.meta, err = openMeta(filepath.Join(cfg.Dir, "meta"), &s.health, cfg.Log)
	}
	if err != nil {
		return nil, fmt.Errorf("open the store in %s: %w", cfg.Dir, err)
	}
	if err := s.recover(); err != nil {
		return nil, errors.Join(fmt.Errorf("read the store in %s: %w", cfg.Dir, err), s.meta.close())
	}
	s.running, s.stop = context.WithCancel(context.Background())
	return s, nil
}

// Close stops the fills. All handles must be closed.
func (s *Store) Close() error {
	s.stop()
	s.fills.Wait()
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, it := range s.open {
		it.closeFile()
	}
	return s.meta.close()
}

// Bytes returns the space that the items take, with what running fills have reserved.
func (s *Store) Bytes() int64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.clock.used
}

// Problem says why the store cannot write, or is nil.
func (s *Store) Problem() error { return s.health.problem() }

// Item opens the item of that name and size, whose missing slices come from source.
func (s *Store) Item(name Name, size int64, source Source) *Handle {
	s.mu.Lock()
	it := s.open[name]
	if it == nil {
		it = &item{store: s, name: name, id: idOf(name), size: size, changed: make(chan struct{})}
		s.open[name] = it
	}
	if it.holders.Add(1) == 1 {
		s.held[name.Group]++
	}
	if it.idle != nil {
		s.idle.Remove(it.idle)
		it.idle = nil
	}
	s.mu.Unlock()
	it.loading.Do(it.load)
	return &Handle{item: it, source: source}
}

func (s *Store) release(it *item) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if it.holders.Add(-1) > 0 {
		return
	}
	if s.held[it.name.Group]--; s.held[it.name.Group] == 0 {
		delete(s.held, it.name.Group)
	}
	if it.dropped {
		it.closeFile()
		return
	}
	s.clock.touch(it.id)
	if it.idle = s.idle.PushBack(it); s.idle.Len() > maxIdle {
		oldest, _ := s.idle.Front().Value.(*item)
		s.forget(oldest)
	}
}

// forget takes an item out of memory. Those who hold it go on reading what it has.
func (s *Store) forget(it *item) {
	delete(s.open, it.name)
	if it.dropped = true; it.holders.Load() == 0 {
		s.idle.Remove(it.idle)
		it.closeFile()
	}
}

// Drop removes every item of a group, pinned or not.
func (s *Store) Drop(group string) error {
	var trash []string
	defer func() { emptyTrash(trash) }()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.dropMakings(group)
	s.meta.removeNote(groupPrefix(group))
	for name, it := range s.open {
		if name.Group == group {
			trash = append(trash, s.remove(it.id, name))
		}
	}
	return s.meta.items(groupPrefix(group), func(id itemID, r record) {
		if r.name.Group == group {
			trash = append(trash, s.remove(id, r.name))
		}
	})
}

// remove takes an item out of the store, and returns a path for emptyTrash. Deleting a large file
// is slow, so that is done outside the lock.
func (s *Store) remove(id itemID, name Name) (trash string) {
	if it := s.open[name]; it != nil {
		s.forget(it)
	}
	s.clock.remove(id)
	if s.meta.remove(id); !s.clock.hasGroup(id.group()) {
		s.meta.removeNote(id[:len(groupID{})])
	}
	s.cfg.Changed(name, None)
	s.trashed++
	trash = filepath.Join(s.trashDir(), fmt.Sprint(s.trashed))
	if os.Rename(s.path(id), trash) != nil {
		_ = os.Remove(s.path(id))
	}
	return trash
}

func emptyTrash(paths []string) {
	for _, path := range paths {
		_ = os.Remove(path) // what stays goes at the next start
	}
}

// Mark returns a number that SetMark stored, or 0.
func (s *Store) Mark(name string) int64 { return s.meta.mark(name) }

// SetMark stores a number. A crash may lose it, but never keeps it without the Drops before it.
func (s *Store) SetMark(name string, value int64) { s.meta.setMark(name, value) }

func (s *Store) trashDir() string { return filepath.Join(s.cfg.Dir, "trash") }
func (s *Store) itemsDir() string { return filepath.Join(s.cfg.Dir, "items") }

func (s *Store) path(id itemID) string {
	name := id.String()
	return filepath.Join(s.itemsDir(), name[:2], name)
}
