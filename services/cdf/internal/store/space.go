package store

import (
	"encoding/hex"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
)

// block is the least space that a file takes.
const block = 4 << 10

// errNoRoom sends a reader past the store.
var errNoRoom = errors.New("the store cannot take the slice")

func onDisk(bytes int64) int64 { return (bytes + block - 1) / block * block }

// reserve makes room for bytes more of an item, and gives it a file.
func (s *Store) reserve(it *item, bytes int64) error {
	if onDisk(it.size) > s.cfg.MaxBytes || !s.health.writable() {
		return errNoRoom
	}
	var trash []string
	defer func() { emptyTrash(trash) }()
	s.mu.Lock()
	defer s.mu.Unlock()
	if it.dropped || it.clashes {
		return errNoRoom
	}
	if trash = s.evict(bytes); s.clock.used+bytes > s.cfg.MaxBytes {
		return errNoRoom
	}
	if it.file == nil {
		if err := s.create(it); err != nil {
			s.health.note(err)
			return errNoRoom
		}
	}
	s.clock.add(it.id, bytes)
	return nil
}

func (s *Store) create(it *item) (err error) {
	path := s.path(it.id)
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return err
	}
	if it.file, err = os.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_TRUNC, 0o600); err != nil {
		return err
	}
	if s.clock.has(it.id) { // its file was lost
		s.clock.remove(it.id)
		s.meta.remove(it.id)
	}
	s.meta.put(it.id, record{name: it.name, size: it.size}, 0, nil)
	return nil
}

// unreserve gives back the space of slices that never came, or turned out damaged.
func (s *Store) unreserve(it *item, bytes int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !it.dropped && s.clock.has(it.id) {
		s.clock.add(it.id, -bytes)
	}
}

// evict removes whole items that are neither held nor pinned, until need bytes fit or none is left.
func (s *Store) evict(need int64) (trash []string) {
	if s.clock.used+need <= s.cfg.MaxBytes {
		return nil
	}
	open := make(map[itemID]*item, len(s.open))
	for _, it := range s.open {
		open[it.id] = it
	}
	for s.clock.used+need > s.cfg.MaxBytes {
		id, found := s.clock.victim(func(id itemID) bool {
			_, pinned := s.pins.items[id]
			return pinned || open[id] != nil && open[id].holders.Load() > 0
		})
		if !found {
			break
		}
		r, _ := s.meta.item(id)
		if it := open[id]; it != nil {
			r.name = it.name
		}
		trash = append(trash, s.remove(id, r.name))
		s.Stats.Evictions.Add(1)
	}
	return trash
}

// recover rebuilds the accounts after any kind of stop. An item needs both its record and its file.
func (s *Store) recover() error {
	if err := s.loadPins(); err != nil {
		return err
	}
	files := map[itemID]struct{}{}
	err := filepath.WalkDir(s.itemsDir(), func(_ string, entry fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		if id, err := hex.DecodeString(entry.Name()); err == nil && len(id) == len(itemID{}) {
			files[itemID(id)] = struct{}{}
		}
		return nil
	})
	if err != nil {
		return err
	}
	err = s.meta.items(nil, func(id itemID, r record) {
		if _, found := files[id]; !found || r.holding() == None {
			s.meta.remove(id)
			return
		}
		delete(files, id)
		s.clock.add(id, s.measure(id, r))
		s.cfg.Changed(r.name, r.holding())
	})
	if err != nil {
		return err
	}
	for id := range files {
		_ = os.Remove(s.path(id))
	}
	emptyTrash(s.evict(0))
	return s.dropNotes(func(group groupID) bool { return !s.clock.hasGroup(group) })
}

// measure counts the slices that a crash left written but not recorded.
func (s *Store) measure(id itemID, r record) int64 {
	bytes := onDisk(r.durable)
	if r.holding() == All {
		return bytes
	}
	if info, err := os.Stat(s.path(id)); err == nil {
		if stat, ok := info.Sys().(*syscall.Stat_t); ok {
			bytes = max(bytes, min(stat.Blocks*512, onDisk(r.size)))
		}
	}
	return bytes
}
