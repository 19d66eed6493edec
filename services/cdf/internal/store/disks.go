package store

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"iter"
	"log/slog"
	"math"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// Disk is the place of one store.
type Disk struct {
	Dir      string
	MaxBytes int64
	// Err is set for a disk that is known to be of no use.
	Err error
}

// DisksConfig is the settings of a CDF's stores.
type DisksConfig struct {
	Disks      []Disk
	ScrubEvery time.Duration
	Log        *slog.Logger
	// Changed is as in Config.
	Changed func(Name, Holding)
	// Damaged hears of each item that the scrub has taken slices from.
	Damaged func(Name)
	// Failed hears that a disk has been dropped, with all its items and these pins.
	Failed func([]Pin)
}

// Disks is a store on each of several disks. All of a group is on one of them, so a disk that fails
// costs its own groups and no others. The last one stays in use whatever befalls it.
type Disks struct {
	Stats Stats
	cfg   DisksConfig
	all   []*Store
	inUse atomic.Pointer[[]*Store]

	mu       sync.Mutex
	failures []error
}

// OpenDisks leaves out the disks that cannot be opened, unless that is all of them.
func OpenDisks(cfg DisksConfig) (*Disks, error) {
	d := &Disks{cfg: cfg}
	for _, disk := range cfg.Disks {
		s, err := (*Store)(nil), disk.Err
		if err == nil {
			s, err = Open(Config{Dir: disk.Dir, MaxBytes: disk.MaxBytes, Log: cfg.Log, Changed: cfg.Changed, Stats: &d.Stats})
		}
		if err != nil {
			d.noteFailure(disk.Dir, err)
		} else {
			d.all = append(d.all, s)
		}
	}
	if len(d.all) == 0 {
		return nil, errors.Join(d.failures...)
	}
	d.inUse.Store(new(slices.Clone(d.all)))
	return d, nil
}

func (d *Disks) noteFailure(dir string, err error) {
	d.cfg.Log.Error("a disk is out of use", "disk", dir, "error", err)
	d.failures = append(d.failures, fmt.Errorf("the disk %s is out of use until a restart: %w", dir, err))
}

// Run scrubs and probes the disks until ctx ends.
func (d *Disks) Run(ctx context.Context) error {
	var work sync.WaitGroup
	for _, s := range d.all {
		ctx, stop := context.WithCancel(ctx)
		work.Go(func() { s.scrub(ctx, d.cfg.ScrubEvery, d.cfg.Damaged) })
		work.Go(func() {
			defer stop()
			// Probes cost writes, and a lone disk has nowhere to give its groups.
			if len(d.all) == 1 {
				<-ctx.Done()
			}
			for ctx.Err() == nil {
				if err := s.awaitFailure(ctx); err != nil && d.drop(s, err) {
					return
				}
			}
		})
	}
	work.Wait()
	return nil
}

func (d *Disks) drop(s *Store, why error) bool {
	d.mu.Lock()
	rest := slices.DeleteFunc(slices.Clone(d.stores()), func(other *Store) bool { return other == s })
	if len(rest) > 0 {
		d.inUse.Store(&rest)
		d.noteFailure(s.cfg.Dir, why)
	}
	d.mu.Unlock()
	if len(rest) == 0 {
		return false
	}
	// Those who hold its items read on, and what they lack passes through.
	s.health.broken.Store(&why)
	s.mu.Lock()
	s.cfg.Changed = func(Name, Holding) {}
	s.mu.Unlock()
	d.cfg.Failed(s.Pins())
	return true
}

func (d *Disks) stores() []*Store { return *d.inUse.Load() }

// Of returns the store that has a group, or is to have it: by rendezvous hashing, weighted by size.
func (d *Disks) Of(group string) *Store {
	stores := d.stores()
	if len(stores) == 1 {
		return stores[0]
	}
	id := groupID(groupPrefix(group))
	if i := slices.IndexFunc(stores, func(s *Store) bool { return s.has(group, id) }); i >= 0 {
		return stores[i]
	}
	score := func(s *Store) float64 {
		sum := sha256.Sum256(append(id[:], s.cfg.Dir...))
		return -float64(s.cfg.MaxBytes) / math.Log((float64(be.Uint32(sum[:]))+0.5)/(1<<32))
	}
	return slices.MaxFunc(stores, func(a, b *Store) int { return cmp.Compare(score(a), score(b)) })
}

func (s *Store) has(group string, id groupID) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.clock.hasGroup(id) || s.held[group] > 0 || len(s.pins.byGroup[group]) > 0
}

// Each returns the stores in use. A disk that is back may have a group that another has too.
func (d *Disks) Each() iter.Seq[*Store] { return slices.Values(d.stores()) }

// Sum adds up a figure of each store.
func (d *Disks) Sum(figure func(*Store) int64) (sum int64) {
	for _, s := range d.stores() {
		sum += figure(s)
	}
	return sum
}

// Size returns the most space that the store takes.
func (s *Store) Size() int64 { return s.cfg.MaxBytes }

// Pins returns every pin.
func (d *Disks) Pins() (pins []Pin) {
	for _, s := range d.stores() {
		pins = append(pins, s.Pins()...)
	}
	return pins
}

// Mark returns the lowest that a store with any content has.
func (d *Disks) Mark(name string) int64 {
	var all, filled []int64
	for _, s := range d.stores() {
		if all = append(all, s.Mark(name)); s.Bytes()+s.PinnedBytes() > 0 {
			filled = append(filled, s.Mark(name))
		}
	}
	return slices.Min(append(filled, slices.Max(all)))
}

// DropNotes removes every note.
func (d *Disks) DropNotes() (err error) {
	for _, s := range d.stores() {
		err = errors.Join(err, s.dropNotes(func(groupID) bool { return true }))
	}
	return err
}

// Problems says which disks are out of use, or cannot write.
func (d *Disks) Problems() []error {
	d.mu.Lock()
	problems := slices.Clone(d.failures)
	d.mu.Unlock()
	for _, s := range d.stores() {
		if err := s.Problem(); err != nil {
			problems = append(problems, err)
		}
	}
	return problems
}

// Close closes every store.
func (d *Disks) Close() (err error) {
	for _, s := range d.all {
		err = errors.Join(err, s.Close())
	}
	return err
}
