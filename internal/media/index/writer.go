package index

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"time"
)

// writeBuffer is the memory that a Writer spends on units, and again on keys.
const writeBuffer = 64 << 10

// Writer writes an index in constant memory. The same calls give the same bytes.
type Writer struct {
	dst      io.WriterAt
	out      *bufio.Writer
	record   [keySize]byte
	spillDir string
	spill    *os.File // the keys that no longer fit in pending
	pending  []byte

	units, keys int64
	last        Unit
	lastKey     Key
}

// NewWriter starts an index at the first byte of dst. A long key table waits in a temporary
// file in spillDir until Finish. The caller must Close the Writer.
func NewWriter(dst io.WriterAt, spillDir string) *Writer {
	return &Writer{
		dst:      dst,
		out:      bufio.NewWriterSize(io.NewOffsetWriter(dst, headerSize), writeBuffer),
		spillDir: spillDir,
		pending:  make([]byte, 0, writeBuffer),
	}
}

// Add appends a unit. It returns a *LimitError for one that the format cannot hold.
func (w *Writer) Add(u Unit) error {
	switch {
	case u.Time < w.last.Time || u.Duration < 0 || u.Offset < 0 || u.Size <= 0 || u.Track < 0 || u.Track >= MaxTracks:
		return fmt.Errorf("write film index: unit %d is out of order or range: %+v", w.units, u)
	case w.units == MaxUnits:
		return &LimitError{fmt.Sprintf("more than %d frames or packet runs", MaxUnits)}
	case u.Time > MaxTime:
		return &LimitError{fmt.Sprintf("a length of more than %.0f hours", MaxTime.Hours())}
	case u.Duration > MaxSpan || (u.Shown-u.Time).Abs() > MaxSpan:
		return &LimitError{fmt.Sprintf("a frame that lasts or waits more than %.0f minutes", MaxSpan.Minutes())}
	case u.Size > MaxUnitSize:
		return &LimitError{fmt.Sprintf("a frame of more than %d MiB", MaxUnitSize>>20)}
	case u.Offset >= MaxOffset:
		return &LimitError{fmt.Sprintf("a size of more than %d TiB", MaxOffset>>40)}
	}
	putUnit(w.record[:], u)
	w.units++
	w.last = u
	_, err := w.out.Write(w.record[:unitSize])
	return err
}

// MarkKey makes the unit last added a start point, and fills in k's Unit and Shown from it.
// A point that is not shown after the one before is dropped, since Seek needs them in order.
func (w *Writer) MarkKey(k Key) error {
	k.Unit, k.Shown = w.units-1, w.last.Shown.Truncate(time.Microsecond)
	switch {
	case k.Unit < 0 || k.Offset < 0 || k.Offset >= MaxOffset || k.Size < 0 || k.Size > MaxUnitSize:
		return fmt.Errorf("write film index: key %d is out of range: %+v", w.keys, k)
	case w.keys > 0 && k.Shown <= w.lastKey.Shown:
		return nil
	}
	if len(w.pending) == cap(w.pending) {
		if err := w.spillKeys(); err != nil {
			return fmt.Errorf("spill key table: %w", err)
		}
	}
	putKey(w.record[:], k)
	w.pending = append(w.pending, w.record[:]...)
	w.keys++
	w.lastKey = k
	return nil
}

func (w *Writer) spillKeys() (err error) {
	if w.spill == nil {
		if w.spill, err = os.CreateTemp(w.spillDir, ".keys-*"); err != nil {
			return err
		}
		// Unlinked now, the file cannot outlive a crash. Where the system refuses, Close removes it.
		_ = os.Remove(w.spill.Name())
	}
	_, err = w.spill.Write(w.pending)
	w.pending = w.pending[:0]
	return err
}

// Finish completes the index and returns its size. The header is written last, so an index
// that was cut short does not open.
func (w *Writer) Finish(film Film) (size int64, err error) {
	if err := film.check(); err != nil {
		return 0, fmt.Errorf("write film index: the description has %w", err)
	}
	description, err := json.Marshal(film)
	if err != nil {
		return 0, err
	}
	if len(description) > maxDescription {
		return 0, &LimitError{fmt.Sprintf("track descriptions of more than %d MiB", maxDescription>>20)}
	}
	if w.spill != nil {
		if _, err := io.Copy(w.out, io.NewSectionReader(w.spill, 0, w.keys*keySize)); err != nil {
			return 0, err
		}
	}
	if _, err := w.out.Write(append(w.pending, description...)); err != nil {
		return 0, err
	}
	if err := w.out.Flush(); err != nil {
		return 0, err
	}
	header := be.AppendUint32([]byte(magic), Version)
	header = be.AppendUint32(header, uint32(len(description)))
	header = be.AppendUint64(header, uint64(w.units))
	header = be.AppendUint64(header, uint64(w.keys))
	header = be.AppendUint32(header, checksum(header, description))
	if _, err := w.dst.WriteAt(header, 0); err != nil {
		return 0, err
	}
	return headerSize + w.units*unitSize + w.keys*keySize + int64(len(description)), nil
}

// Close frees the temporary file, if there is one. It leaves dst open.
func (w *Writer) Close() error {
	if w.spill == nil {
		return nil
	}
	spill := w.spill
	w.spill = nil
	err := spill.Close()
	if gone := os.Remove(spill.Name()); !errors.Is(gone, os.ErrNotExist) {
		err = errors.Join(err, gone)
	}
	return err
}
