package index

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"time"
)

// writeBuffer is the memory that a Writer spends on units, and again on keys and on runs.
const writeBuffer = 64 << 10

// Writer writes an index in constant memory. The same calls give the same bytes.
type Writer struct {
	dst    io.WriterAt
	out    *bufio.Writer
	record [runSize]byte

	keyTable, runTable table

	units, keys, runs int64
	last              Unit
	lastKey           Key
	// By track, the number of runs, and the least Earliest that the next may have.
	runCounts [MaxTracks]int64
	nextRun   [MaxTracks]time.Duration
}

// NewWriter starts an index at the first byte of dst. Long tables of keys and runs wait in
// temporary files in spillDir until Finish. The caller must Close the Writer.
func NewWriter(dst io.WriterAt, spillDir string) *Writer {
	return &Writer{
		dst:      dst,
		out:      bufio.NewWriterSize(io.NewOffsetWriter(dst, headerSize), writeBuffer),
		keyTable: newTable(spillDir),
		runTable: newTable(spillDir),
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
	putKey(w.record[:], k)
	w.keys++
	w.lastKey = k
	return w.keyTable.add(w.record[:keySize])
}

// AddRun appends a run to those of its track. It raises Earliest and Until where that is needed
// to keep them in order.
func (w *Writer) AddRun(r Run) error {
	if r.Track < 0 || r.Track >= MaxTracks {
		return fmt.Errorf("write film index: run %d has no track: %+v", w.runs, r)
	}
	r.Earliest = max(r.Earliest, w.nextRun[r.Track])
	r.Until = max(r.Until, r.Earliest+RunStep)
	switch {
	case !r.inRange():
		return fmt.Errorf("write film index: run %d is out of range: %+v", w.runs, r)
	case w.runs == MaxUnits:
		return &LimitError{fmt.Sprintf("more than %d runs of frames", MaxUnits)}
	}
	putRun(w.record[:], r)
	w.runs++
	w.runCounts[r.Track]++
	w.nextRun[r.Track] = r.Earliest + RunStep
	return w.runTable.add(w.record[:])
}

// copyRuns writes the runs, which came mixed, track by track.
func (w *Writer) copyRuns(counts []int64) error {
	for track, left := range counts {
		for mixed := bufio.NewReader(w.runTable.records()); left > 0; {
			if _, err := io.ReadFull(mixed, w.record[:]); err != nil {
				return err
			}
			if getRun(w.record[:]).Track != track {
				continue
			}
			if _, err := w.out.Write(w.record[:]); err != nil {
				return err
			}
			left--
		}
	}
	return nil
}

// Finish completes the index and returns its size. The header is written last, so an index
// that was cut short does not open.
func (w *Writer) Finish(film Film) (size int64, err error) {
	if err := film.check(); err != nil {
		return 0, fmt.Errorf("write film index: the description has %w", err)
	}
	described := contents{Film: film, Runs: w.runCounts[:len(film.Tracks)]}
	if runs, _ := described.runCount(); runs != w.runs {
		return 0, errors.New("write film index: the description lacks the track of a run")
	}
	description, err := json.Marshal(described)
	if err != nil {
		return 0, err
	}
	if len(description) > maxDescription {
		return 0, &LimitError{fmt.Sprintf("track descriptions of more than %d MiB", maxDescription>>20)}
	}
	if _, err := io.Copy(w.out, w.keyTable.records()); err != nil {
		return 0, err
	}
	if err := w.copyRuns(described.Runs); err != nil {
		return 0, err
	}
	if _, err := w.out.Write(description); err != nil {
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
	return headerSize + w.units*unitSize + w.keys*keySize + w.runs*runSize + int64(len(description)), nil
}

// Close frees the temporary files, if there are any. It leaves dst open.
func (w *Writer) Close() error { return errors.Join(w.keyTable.close(), w.runTable.close()) }
