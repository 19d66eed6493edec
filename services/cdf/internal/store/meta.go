package store

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"log/slog"
	"strings"

	"github.com/cockroachdb/pebble/v2"
)

// An item's bytes are in items/HH/ID, where ID is 8 bytes of the SHA-256 of its group and 8 of its
// name, in hexadecimal, and HH is how that starts. Pebble, in meta/, holds the rest. Integers are
// big-endian, and the numbers are sizes in bytes.
//
//	"i" id 16           size 8, durable bytes 8, group, NUL, item
//	"s" id 16, slice 8  CRC-32C 4, written only when the slice's bytes are durable
//	"m" name            a mark 8
//	"p" id 16           a Pin, as JSON
//	"n" group 8         the caller's note on a group
const (
	itemTag  = 'i'
	sliceTag = 's'
	markTag  = 'm'
	pinTag   = 'p'
	noteTag  = 'n'
)

var be = binary.BigEndian

type itemID [16]byte

// groupID is how the ids of a group's items start.
type groupID [8]byte

func (id itemID) group() groupID { return groupID(id[:]) }

func idOf(name Name) (id itemID) {
	whole := sha256.Sum256([]byte(name.Group + "\x00" + name.Item))
	copy(id[copy(id[:], groupPrefix(name.Group)):], whole[:])
	return id
}

func groupPrefix(group string) []byte {
	sum := sha256.Sum256([]byte(group))
	return sum[:8]
}

func (id itemID) String() string { return hex.EncodeToString(id[:]) }

func key(tag byte, rest []byte) []byte { return append([]byte{tag}, rest...) }

// after returns the first key that does not start with prefix, whose tag is never 0xff.
func after(prefix []byte) []byte {
	end := bytes.Clone(prefix)
	for end[len(end)-1] == 0xff {
		end = end[:len(end)-1]
	}
	end[len(end)-1]++
	return end
}

type record struct {
	name          Name
	size, durable int64
}

func (r record) holding() Holding {
	switch {
	case r.durable <= 0:
		return None
	case r.durable < r.size:
		return Some
	}
	return All
}

func (r record) encode() []byte {
	return append(be.AppendUint64(be.AppendUint64(nil, uint64(r.size)), uint64(r.durable)), r.name.Group+"\x00"+r.name.Item...)
}

func decodeRecord(value []byte) (r record, ok bool) {
	if len(value) < 16 {
		return r, false
	}
	r.size, r.durable = int64(be.Uint64(value)), int64(be.Uint64(value[8:]))
	r.name.Group, r.name.Item, ok = strings.Cut(string(value[16:]), "\x00")
	return r, ok
}

// meta is the metadata. A write that fails is only noted: every slice is checked against its
// checksum before use, so metadata that is out of date can cost a fetch but never a wrong byte.
type meta struct {
	db     *pebble.DB
	health *health
}

func openMeta(dir string, h *health, log *slog.Logger) (*meta, error) {
	db, err := pebble.Open(dir, &pebble.Options{Logger: pebbleLog{log}, FormatMajorVersion: pebble.FormatTableFormatV6})
	return &meta{db, h}, err
}

func (m *meta) close() error {
	if m.health.broken.Load() != nil {
		return nil // a failed commit leaves Pebble's locks held
	}
	return m.db.Close()
}

func (m *meta) get(k []byte) []byte {
	value, closer, err := m.db.Get(k)
	if err != nil {
		return nil
	}
	defer closer.Close()
	return bytes.Clone(value)
}

func (m *meta) scan(prefix []byte, visit func(key, value []byte)) error {
	it, err := m.db.NewIter(&pebble.IterOptions{LowerBound: prefix, UpperBound: after(prefix)})
	if err != nil {
		return err
	}
	for it.First(); it.Valid(); it.Next() {
		visit(it.Key(), it.Value())
	}
	return it.Close()
}

func (m *meta) item(id itemID) (record, bool) { return decodeRecord(m.get(key(itemTag, id[:]))) }

func (m *meta) items(idPrefix []byte, visit func(itemID, record)) error {
	return m.scan(key(itemTag, idPrefix), func(k, value []byte) {
		if r, ok := decodeRecord(value); ok && len(k) == 1+len(itemID{}) {
			visit(itemID(k[1:]), r)
		}
	})
}

func (m *meta) slices(id itemID, visit func(n int64, sum uint32)) error {
	prefix := key(sliceTag, id[:])
	return m.scan(prefix, func(k, value []byte) {
		if len(k) == len(prefix)+8 && len(value) == 4 {
			visit(int64(be.Uint64(k[len(prefix):])), be.Uint32(value))
		}
	})
}

// put records an item, and the checksums of its slices from first on.
func (m *meta) put(id itemID, r record, first int64, sums []uint32) {
	m.write(pebble.NoSync, func(b *pebble.Batch) (err error) {
		for i, sum := range sums {
			k := be.AppendUint64(key(sliceTag, id[:]), uint64(first)+uint64(i))
			err = errors.Join(err, b.Set(k, be.AppendUint32(nil, sum), nil))
		}
		return errors.Join(err, b.Set(key(itemTag, id[:]), r.encode(), nil))
	})
}

// sync makes the writes before it durable.
func (m *meta) sync() {
	m.write(pebble.Sync, func(b *pebble.Batch) error { return b.LogData(nil, nil) })
}

func (m *meta) remove(id itemID) {
	m.write(pebble.NoSync, func(b *pebble.Batch) error {
		slices := key(sliceTag, id[:])
		return errors.Join(b.Delete(key(itemTag, id[:]), nil), b.DeleteRange(slices, after(slices), nil))
	})
}

func (m *meta) mark(name string) int64 {
	if value := m.get(key(markTag, []byte(name))); len(value) == 8 {
		return int64(be.Uint64(value))
	}
	return 0
}

func (m *meta) setMark(name string, value int64) {
	m.write(pebble.NoSync, func(b *pebble.Batch) error {
		return b.Set(key(markTag, []byte(name)), be.AppendUint64(nil, uint64(value)), nil)
	})
}

func (m *meta) write(options *pebble.WriteOptions, fill func(*pebble.Batch) error) {
	if m.health.checkSpace(metaFloor) != nil {
		return
	}
	// Pebble takes a failed write to its log as fatal. Hits must go on all the same.
	defer func() {
		if cause := recover(); cause != nil {
			m.health.fail(fmt.Errorf("the store's metadata cannot be written until a restart: %v", cause))
		}
	}()
	b := m.db.NewBatch()
	err := fill(b)
	if err == nil {
		err = b.Commit(options)
	}
	m.health.note(errors.Join(err, b.Close()))
}

type pebbleLog struct{ log *slog.Logger }

func (l pebbleLog) Infof(format string, args ...any)  { l.log.Debug(fmt.Sprintf(format, args...)) }
func (l pebbleLog) Errorf(format string, args ...any) { l.log.Error(fmt.Sprintf(format, args...)) }
func (pebbleLog) Fatalf(format string, args ...any)   { panic(fmt.Sprintf(format, args...)) }
