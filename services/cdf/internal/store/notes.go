package store

import (
	"github.com/cockroachdb/pebble/v2"
)

// Note returns the note on a group, or nil.
func (s *Store) Note(group string) []byte { return s.meta.get(key(noteTag, groupPrefix(group))) }

// SetNote keeps a note for as long as the group has items. It is durable soon after.
func (s *Store) SetNote(group string, note []byte) {
	s.meta.write(pebble.NoSync, func(b *pebble.Batch) error { return b.Set(key(noteTag, groupPrefix(group)), note, nil) })
	s.fills.Go(s.meta.sync)
}

// DropNote removes the note on a group. As with Drop, no later mark outlives a crash without it.
func (s *Store) DropNote(group string) { s.meta.removeNote(groupPrefix(group)) }

func (s *Store) dropNotes(unwanted func(groupID) bool) error {
	return s.meta.scan([]byte{noteTag}, func(k, _ []byte) {
		if len(k) == 1+len(groupID{}) && unwanted(groupID(k[1:])) {
			s.meta.removeNote(k[1:])
		}
	})
}

func (m *meta) removeNote(group []byte) {
	if k := key(noteTag, group); m.get(k) != nil {
		m.write(pebble.NoSync, func(b *pebble.Batch) error { return b.Delete(k, nil) })
	}
}
