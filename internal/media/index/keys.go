package index

import (
	"fmt"
	"io"
	"time"
)

// Key is a start point: a key frame of the first video track or, where there is no video or
// its key frames cannot be seen, a point about every second.
type Key struct {
	// Unit is the number of the unit to start at.
	Unit int64
	// Shown is that unit's Shown. It rises from key to key.
	Shown time.Duration
	// Offset and Size place the key frame. In a TS they run from the first packet of its PES
	// packet to the end of the last, with any packets of other PIDs between them. Size is zero
	// for a start point that is not a key frame.
	Offset int64
	Size   int
	// PTS is the 33-bit time stamp of a TS key frame, as the file has it, when HasPTS is set.
	PTS    int64
	HasPTS bool
}

// KeyCount returns the number of start points.
func (x *Index) KeyCount() int64 { return x.keys }

// ReadKeys is ReadUnits for start points.
func (x *Index) ReadKeys(r io.ReaderAt, first int64, into []Key) (int, error) {
	if first < 0 {
		return 0, fmt.Errorf("read film index: no key %d", first)
	}
	if first >= x.keys {
		return 0, io.EOF
	}
	n := int(min(int64(len(into)), x.keys-first))
	if n == 0 {
		return 0, nil
	}
	buf := borrow(n * keySize)
	defer scratch.Put(buf)
	if err := readFull(r, *buf, headerSize+x.units*unitSize+first*keySize); err != nil {
		return 0, err
	}
	for i := range n {
		k := getKey((*buf)[i*keySize:])
		if k.Unit < 0 || k.Unit >= x.units || k.Size < 0 || k.Size > MaxUnitSize || k.Shown.Abs() > MaxTime+MaxSpan {
			return 0, fmt.Errorf("%w: key %d is out of range", ErrDamaged, first+int64(i))
		}
		into[i] = k
	}
	return n, nil
}

// FindKey returns the last start point at or before a viewer's position, and its number for
// ReadKeys. The number is -1 when there is none.
func (x *Index) FindKey(r io.ReaderAt, position time.Duration) (number int64, key Key, err error) {
	var probe [1]Key
	low, high := int64(0), x.keys
	for low < high {
		middle := low + (high-low)/2
		if _, err := x.ReadKeys(r, middle, probe[:]); err != nil {
			return -1, Key{}, err
		}
		if probe[0].Shown-x.Film.Start <= position {
			key, low = probe[0], middle+1
		} else {
			high = middle
		}
	}
	return low - 1, key, nil
}

// Seek returns the unit of the last start point at or before a viewer's position, and that
// point's position. Position zero, and any before the first start point, gives unit 0 at 0.
// A start point that an edit list puts before Film.Start is said to be at 0 too.
func (x *Index) Seek(r io.ReaderAt, position time.Duration) (unit int64, at time.Duration, err error) {
	if position <= 0 {
		return 0, 0, nil
	}
	number, key, err := x.FindKey(r, position)
	if number < 0 {
		return 0, 0, err
	}
	return key.Unit, max(key.Shown-x.Film.Start, 0), nil
}
