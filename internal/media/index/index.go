package index

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"sync"
)

// Index is an opened index. It holds no reader and never changes, so goroutines may share it,
// each passing its own reader of the same stored bytes.
type Index struct {
	Film Film

	units, keys int64
	runs        []int64 // by track
}

// Open reads the header and the description of the index in r, and no units.
func Open(r io.ReaderAt, size int64) (*Index, error) {
	if size < headerSize {
		return nil, fmt.Errorf("%w: %d bytes are too few for a header", ErrDamaged, size)
	}
	header := make([]byte, headerSize)
	if err := readFull(r, header, 0); err != nil {
		return nil, err
	}
	if string(header[:len(magic)]) != magic {
		return nil, fmt.Errorf("%w: it does not start with %s", ErrDamaged, magic)
	}
	if v := be.Uint32(header[8:]); v != Version {
		return nil, fmt.Errorf("%w %d: this release reads version %d", ErrVersion, v, Version)
	}
	described, units, keys := uint64(be.Uint32(header[12:])), be.Uint64(header[16:]), be.Uint64(header[24:])
	wrongSize := func() error {
		return fmt.Errorf("%w: its contents do not match its size of %d bytes", ErrDamaged, size)
	}
	besidesRuns := headerSize + units*unitSize + keys*keySize + described
	if described > maxDescription || units > MaxUnits || keys > units || besidesRuns > uint64(size) {
		return nil, wrongSize()
	}
	description := make([]byte, described)
	if err := readFull(r, description, size-int64(described)); err != nil {
		return nil, err
	}
	if checksum(header, description) != be.Uint32(header[32:]) {
		return nil, fmt.Errorf("%w: wrong checksum", ErrDamaged)
	}
	var c contents
	if err := json.Unmarshal(description, &c); err != nil {
		return nil, fmt.Errorf("%w: %w", ErrDamaged, err)
	}
	if err := c.check(); err != nil {
		return nil, fmt.Errorf("%w: %w", ErrDamaged, err)
	}
	if runs, ok := c.runCount(); !ok || int64(besidesRuns)+runs*runSize != size {
		return nil, wrongSize()
	}
	return &Index{Film: c.Film, units: int64(units), keys: int64(keys), runs: c.Runs}, nil
}

// check covers the fields that senders divide by or index with.
func (f *Film) check() error {
	switch {
	case len(f.Tracks) == 0 || len(f.Tracks) > MaxTracks:
		return fmt.Errorf("%d tracks", len(f.Tracks))
	case f.Start < 0 || f.Start > MaxTime+MaxSpan || f.Duration < 0:
		return fmt.Errorf("a start of %v and a duration of %v", f.Start, f.Duration)
	case f.Container != MP4 && f.Container != TS:
		return errors.New("an unknown container")
	case f.Container == TS && f.PacketStride != 188 && f.PacketStride != 192 && f.PacketStride != 204:
		return fmt.Errorf("a packet stride of %d", f.PacketStride)
	}
	return nil
}

// Len returns the number of units.
func (x *Index) Len() int64 { return x.units }

// scratch holds raw records, which would otherwise escape to the heap through io.ReaderAt.
var scratch = sync.Pool{New: func() any { return new([]byte) }}

func borrow(size int) *[]byte {
	buf := scratch.Get().(*[]byte)
	if cap(*buf) < size {
		*buf = make([]byte, size)
	}
	*buf = (*buf)[:size]
	return buf
}

// ReadUnits fills into with the units from number first on, by one ReadAt, and returns how many
// there were. At the end it returns 0 and io.EOF. Every unit it returns names a track of the
// Film and has a size from 1 to MaxUnitSize.
func (x *Index) ReadUnits(r io.ReaderAt, first int64, into []Unit) (int, error) {
	if first < 0 {
		return 0, fmt.Errorf("read film index: no unit %d", first)
	}
	if first >= x.units {
		return 0, io.EOF
	}
	n := int(min(int64(len(into)), x.units-first))
	if n == 0 {
		return 0, nil
	}
	buf := borrow(n * unitSize)
	defer scratch.Put(buf)
	if err := readFull(r, *buf, headerSize+first*unitSize); err != nil {
		return 0, err
	}
	for i := range n {
		u := getUnit((*buf)[i*unitSize:])
		if u.Track >= len(x.Film.Tracks) || u.Size <= 0 || u.Size > MaxUnitSize {
			return 0, fmt.Errorf("%w: unit %d is out of range", ErrDamaged, first+int64(i))
		}
		into[i] = u
	}
	return n, nil
}

// readFull never reports io.EOF, which callers of ReadUnits take for the end of the film.
func readFull(r io.ReaderAt, b []byte, offset int64) error {
	n, err := r.ReadAt(b, offset)
	if n == len(b) {
		return nil
	}
	if err == nil || errors.Is(err, io.EOF) {
		err = io.ErrUnexpectedEOF
	}
	return fmt.Errorf("read film index at byte %d: %w", offset, err)
}
