// Package datadir opens the folder in which a role keeps its state, and writes files durably.
package datadir

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/gofrs/flock"
	"github.com/google/renameio/v2"
)

// Dir is a locked folder of a known format.
type Dir struct {
	Path   string
	lock   *flock.Flock
	shared bool
}

var errInUse = errors.New("another spancast is running")

// Open makes or opens the folder at path for one kind of owner, such as "cdf". It refuses a
// folder that is in use, that another kind made, or that has another version.
func Open(path, kind string, version int) (*Dir, error) {
	if path == "" {
		return nil, fmt.Errorf("the %s needs a folder for its data: give one with --data or SPANCAST_DATA", kind)
	}
	if err := os.MkdirAll(path, 0o700); err != nil {
		return nil, fmt.Errorf("make the data folder: %w; choose another with --data", err)
	}
	d := &Dir{Path: path, lock: flock.New(filepath.Join(path, "LOCK"))}
	switch locked, err := d.lock.TryLock(); {
	case err != nil:
		return nil, fmt.Errorf("lock the data folder: %w; choose another with --data", err)
	case !locked:
		return nil, fmt.Errorf("%w in %s: stop it, or choose another folder with --data", errInUse, path)
	}
	want := fmt.Sprintf("spancast %s %d", kind, version)
	found, err := d.Keep("FORMAT", want)
	if err == nil && found != want {
		err = fmt.Errorf("%s holds data of the format %.60q, and this command reads %q: "+
			"use the role and release that wrote it, or choose another folder with --data", path, found, want)
	}
	if err != nil {
		return nil, errors.Join(err, d.Close())
	}
	return d, nil
}

// Keep returns the line stored under name, first storing initial if there is none.
func (d *Dir) Keep(name, initial string) (string, error) {
	path := filepath.Join(d.Path, name)
	stored, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return initial, WriteFile(path, []byte(initial+"\n"), 0o600)
	}
	return strings.TrimSpace(string(stored)), err
}

// Close gives up the lock.
func (d *Dir) Close() error {
	if d.shared {
		_ = os.WriteFile(filepath.Join(d.Path, stoppedFile), nil, 0o600) // it only guides the next replica's choice
	}
	return d.lock.Unlock()
}

// WriteFile replaces the file at path. After a crash it is whole, either old or new.
func WriteFile(path string, data []byte, mode os.FileMode) error {
	err := renameio.WriteFile(path, data, mode, renameio.WithTempDir(filepath.Dir(path)), renameio.IgnoreUmask())
	if err != nil {
		return err
	}
	return Sync(filepath.Dir(path))
}

// Sync makes the entries of a folder durable.
func Sync(folder string) error {
	f, err := os.Open(folder)
	if err != nil {
		return err
	}
	return errors.Join(f.Sync(), f.Close())
}
