package store

import (
	"encoding/json"
	"maps"
	"slices"

	"github.com/cockroachdb/pebble/v2"
	"github.com/dustin/go-humanize"

	"github.com/spancast/spancast/internal/fault"
)

// pinPercent is the share of the store that pins may take. The rest stays for viewers' misses.
const pinPercent = 80

// Pin keeps some items of one group from eviction, whether they have arrived or not.
type Pin struct {
	Name Name `json:"name"`
	// Sizes has the size of each item, by its name in the group.
	Sizes map[string]int64 `json:"sizes"`
	// Note is the caller's.
	Note []byte `json:"note"`
}

func (p Pin) bytes() (sum int64) {
	for _, size := range p.Sizes {
		sum += onDisk(size)
	}
	return sum
}

// pins are guarded by the store's lock. No two have an item in common.
type pins struct {
	byGroup map[string][]Pin
	items   map[itemID]struct{}
	bytes   int64
}

func (p *pins) add(pin Pin) {
	p.byGroup[pin.Name.Group] = append(p.byGroup[pin.Name.Group], pin)
	p.bytes += pin.bytes()
	for item := range pin.Sizes {
		p.items[idOf(Name{pin.Name.Group, item})] = struct{}{}
	}
}

func (p *pins) find(name Name) int {
	return slices.IndexFunc(p.byGroup[name.Group], func(pin Pin) bool { return pin.Name == name })
}

func pinKey(name Name) []byte {
	id := idOf(name)
	return key(pinTag, id[:])
}

func (s *Store) loadPins() error {
	s.pins = pins{byGroup: map[string][]Pin{}, items: map[itemID]struct{}{}}
	return s.meta.scan([]byte{pinTag}, func(_, value []byte) {
		if pin := (Pin{}); json.Unmarshal(value, &pin) == nil {
			s.pins.add(pin)
		}
	})
}

// Pin stores pin durably, unless there is one of its name. It returns the one that holds.
func (s *Store) Pin(pin Pin) (Pin, error) {
	pin, err := s.addPin(pin)
	if err != nil {
		return pin, err
	}
	if s.meta.sync(); s.Problem() != nil {
		return pin, fault.New(fault.NoSpace, "%w", s.Problem())
	}
	return pin, nil
}

// Renote gives a pin another note, durably.
func (s *Store) Renote(pin Pin, note []byte) (Pin, error) {
	s.mu.Lock()
	if i := s.pins.find(pin.Name); i >= 0 {
		s.pins.byGroup[pin.Name.Group][i].Note = note
	}
	s.mu.Unlock()
	pin.Note = note
	return s.Pin(pin)
}

// PinRoom returns how many more bytes may be pinned.
func (s *Store) PinRoom() int64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.pinRoom()
}

func (s *Store) pinRoom() int64 { return s.cfg.MaxBytes/100*pinPercent - s.pins.bytes }

func (s *Store) addPin(pin Pin) (Pin, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if i := s.pins.find(pin.Name); i >= 0 {
		pin = s.pins.byGroup[pin.Name.Group][i]
	} else if left := s.pinRoom(); pin.bytes() > left {
		return pin, fault.New(fault.NoSpace, "it takes %s, and deployed copies may have %d%% of the store, of which %s is left",
			humanize.IBytes(uint64(pin.bytes())), pinPercent, humanize.IBytes(uint64(max(left, 0))))
	} else {
		s.pins.add(pin)
	}
	// It is written even if it is known, since the disk may have refused it the first time.
	value, err := json.Marshal(pin)
	s.meta.write(pebble.NoSync, func(b *pebble.Batch) error { return b.Set(pinKey(pin.Name), value, nil) })
	return pin, err
}

// Unpin leaves a pin's items to eviction.
func (s *Store) Unpin(name Name) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.unpin(name)
}

func (s *Store) unpin(name Name) {
	i := s.pins.find(name)
	if i < 0 {
		return
	}
	group := s.pins.byGroup[name.Group]
	s.pins.bytes -= group[i].bytes()
	for item := range group[i].Sizes {
		delete(s.pins.items, idOf(Name{name.Group, item}))
	}
	if s.pins.byGroup[name.Group] = slices.Delete(slices.Clone(group), i, i+1); len(group) == 1 {
		delete(s.pins.byGroup, name.Group)
	}
	s.meta.write(pebble.NoSync, func(b *pebble.Batch) error { return b.Delete(pinKey(name), nil) })
}

// Pins returns every pin.
func (s *Store) Pins() []Pin {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Concat(slices.Collect(maps.Values(s.pins.byGroup))...)
}

// PinsOf returns the pins of a group.
func (s *Store) PinsOf(group string) []Pin {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.pins.byGroup[group])
}

// PinnedBytes returns the space that is set aside for pins.
func (s *Store) PinnedBytes() int64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.pins.bytes
}
