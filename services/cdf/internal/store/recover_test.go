package store

import (
	"encoding/hex"
	"log/slog"
	"os"
	"path/filepath"
	"testing"

	"github.com/cockroachdb/pebble/v2"

	"github.com/spancast/spancast/internal/testtool"
)

func TestDamageCostsOnlyTheSlicesThatItHit(t *testing.T) {
	film := newOrigin("film", 4*slice)
	flipped := append([]byte(nil), film.data...)
	flipped[slice+7] ^= 1
	for name, c := range map[string]struct {
		damage  func(path string) error
		fetched int64
	}{
		"none":        {func(string) error { return nil }, 0},
		"flipped bit": {func(path string) error { return os.WriteFile(path, flipped, 0o600) }, 1},
		"cut short":   {func(path string) error { return os.Truncate(path, 3*slice-1) }, 2},
		"file gone":   {os.Remove, 4},
	} {
		t.Run(name, func(t *testing.T) {
			s := open(t, 100*slice)
			s.read(film)
			film.wantSent(t, 4)
			s.restart(func() { testtool.Must(t, c.damage(s.path(idOf(film.name)))) })
			s.read(film)
			film.wantSent(t, c.fetched)
			if s.wantHolding(film, All); s.Bytes() != 4*slice {
				t.Errorf("the store counts %d bytes", s.Bytes())
			}
		})
	}
}

func TestAFileWithoutItsRecordIsRemoved(t *testing.T) {
	s, film := open(t, 100*slice), newOrigin("film", slice)
	s.read(film)
	s.restart(func() { testtool.Must(t, os.RemoveAll(filepath.Join(s.cfg.Dir, "meta"))) })
	if _, err := os.Stat(s.path(idOf(film.name))); err == nil || s.Bytes() != 0 {
		t.Errorf("the file is still there, or the store counts %d bytes", s.Bytes())
	}
}

func TestAStoreShrinksToASmallerSize(t *testing.T) {
	s := open(t, 100*slice)
	for _, name := range []string{"a", "b", "c"} {
		s.read(newOrigin(name, slice))
	}
	if s.restart(func() { s.cfg.MaxBytes = slice }); s.Bytes() != slice || bytesOnDisk(t, s.itemsDir()) > slice {
		t.Errorf("the store counts %d bytes", s.Bytes())
	}
}

// The store is laid out here byte by byte, so that no change to the code can move the format.
func TestFormat1Opens(t *testing.T) {
	const id = "6c9363927b4b546413a725c634dbbd58"
	dir := t.TempDir()
	raw, err := hex.DecodeString(id)
	testtool.Must(t, err)
	testtool.Must(t, os.MkdirAll(filepath.Join(dir, "items", id[:2]), 0o700))
	testtool.Must(t, os.WriteFile(filepath.Join(dir, "items", id[:2], id), []byte("123456789"), 0o600))
	db, err := pebble.Open(filepath.Join(dir, "meta"), &pebble.Options{Logger: pebbleLog{slog.New(slog.DiscardHandler)}, FormatMajorVersion: pebble.FormatTableFormatV6})
	testtool.Must(t, err)
	const zero, nine = "\x00\x00\x00\x00\x00\x00\x00\x00", "\x00\x00\x00\x00\x00\x00\x00\x09"
	for key, value := range map[string]string{
		"i" + string(raw):        nine + nine + "default/film\x00v/main/media",
		"s" + string(raw) + zero: "\xe3\x06\x92\x83",
		"mchangelog":             nine,
	} {
		testtool.Must(t, db.Set([]byte(key), []byte(value), pebble.Sync))
	}
	testtool.Must(t, db.Close())

	s, film := openIn(t, dir, slice), &origin{name: Name{"default/film", "v/main/media"}, data: []byte("123456789")}
	s.wantHolding(film, All)
	s.read(film) // whose origin always fails
	if mark := s.Mark("changelog"); mark != 9 {
		t.Errorf("the mark is %d", mark)
	}
	testtool.Must(t, s.Close())
}
