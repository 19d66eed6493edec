package masters

import (
	"context"
	"errors"
	"os"
	"path/filepath"

	"github.com/spancast/spancast/internal/datadir"
)

// disk keeps masters in a local folder.
type disk string

func (d disk) at(path string) string { return filepath.Join(string(d), filepath.FromSlash(path)) }

func (d disk) put(_ context.Context, from, folder string) error {
	files, err := os.ReadDir(from)
	if err != nil {
		return err
	}
	dir := d.at(folder)
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	for _, f := range files {
		if err := os.Rename(filepath.Join(from, f.Name()), filepath.Join(dir, f.Name())); err != nil {
			return err
		}
	}
	for ; err == nil && len(dir) >= len(d); dir = filepath.Dir(dir) {
		err = datadir.Sync(dir)
	}
	return err
}

func (d disk) open(_ context.Context, file string) (blob, int64, error) {
	f, err := os.Open(d.at(file))
	if err != nil {
		return nil, 0, err
	}
	info, err := f.Stat()
	if err != nil {
		return nil, 0, errors.Join(err, f.Close())
	}
	return f, info.Size(), nil
}

func (d disk) list(_ context.Context, folder string) (names []string, _ error) {
	entries, _ := os.ReadDir(d.at(folder))
	for _, entry := range entries {
		names = append(names, entry.Name())
	}
	return names, nil
}

func (d disk) remove(_ context.Context, folder string) error {
	if err := os.RemoveAll(d.at(folder)); err != nil {
		return err
	}
	_ = os.Remove(filepath.Dir(d.at(folder))) // fails while another version is there
	return nil
}
