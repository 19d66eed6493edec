package index

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
)

// table holds records until the units before them are written. A long one waits in a temporary file.
type table struct {
	dir     string
	spill   *os.File
	spilt   int64
	pending []byte
}

func newTable(dir string) table { return table{dir: dir, pending: make([]byte, 0, writeBuffer)} }

func (t *table) add(record []byte) error {
	if len(t.pending)+len(record) > cap(t.pending) {
		if err := t.spillPending(); err != nil {
			return fmt.Errorf("spill index table: %w", err)
		}
	}
	t.pending = append(t.pending, record...)
	return nil
}

func (t *table) spillPending() (err error) {
	if t.spill == nil {
		if t.spill, err = os.CreateTemp(t.dir, ".table-*"); err != nil {
			return err
		}
		// Unlinked now, the file cannot outlive a crash. Where the system refuses, close removes it.
		_ = os.Remove(t.spill.Name())
	}
	n, err := t.spill.Write(t.pending)
	t.spilt, t.pending = t.spilt+int64(n), t.pending[:0]
	return err
}

// records returns a reader of all that was added.
func (t *table) records() io.Reader {
	if t.spill == nil {
		return bytes.NewReader(t.pending)
	}
	return io.MultiReader(io.NewSectionReader(t.spill, 0, t.spilt), bytes.NewReader(t.pending))
}

func (t *table) close() error {
	if t.spill == nil {
		return nil
	}
	spill := t.spill
	t.spill = nil
	err := spill.Close()
	if gone := os.Remove(spill.Name()); !errors.Is(gone, os.ErrNotExist) {
		err = errors.Join(err, gone)
	}
	return err
}
