package rtpfilm

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"math"
	"time"

	"github.com/spancast/spancast/internal/media/index"
)

// unitBatch is the units read at once, about two seconds of a usual film.
const unitBatch = 128

// unitReader walks the index.
type unitReader struct {
	index *index.Index
	bytes io.ReaderAt
	end   time.Duration
	next  int64        // the number of ahead[0]
	ahead []index.Unit // read and not yet taken
	batch *[unitBatch]index.Unit
	// owed is how many units a fork's original had ahead. The fork reads just as many, since what
	// is ahead decides which frames of sound share a packet.
	owed int
	// Below Scale 1, the times after pivot are stretched.
	pivot time.Duration
	scale float64
}

func newUnitReader(x *index.Index, indexBytes io.ReaderAt, cut Cut) *unitReader {
	r := &unitReader{index: x, bytes: indexBytes, next: cut.Unit, end: math.MaxInt64, pivot: cut.start(&x.Film), scale: cut.scale()}
	if cut.HasEnd {
		r.end = r.stretch(x.Film.Start + cut.End)
	}
	return r
}

func (r *unitReader) fork() *unitReader {
	f := *r
	f.ahead, f.batch, f.owed = nil, nil, max(r.owed, len(r.ahead))
	return &f
}

// stretch leaves alone what is decoded before the pivot, so that the first picture is not kept waiting.
func (r *unitReader) stretch(t time.Duration) time.Duration {
	if t <= r.pivot || r.scale == 1 {
		return t
	}
	return r.pivot + scaled(t-r.pivot, r.scale)
}

func (r *unitReader) readBatch() error {
	if r.batch == nil {
		r.batch = new([unitBatch]index.Unit)
	}
	n, err := r.index.ReadUnits(r.bytes, r.next, r.batch[:cmp.Or(r.owed, unitBatch)])
	if err != nil {
		return err
	}
	r.ahead, r.owed = r.batch[:n], 0
	for i := 0; i < n && r.scale != 1; i++ {
		u := &r.ahead[i]
		u.Time, u.Shown, u.Duration = r.stretch(u.Time), r.stretch(u.Shown), scaled(u.Duration, r.scale)
	}
	return nil
}

// peek returns the next unit, or io.EOF at the end of the cut.
func (r *unitReader) peek() (*index.Unit, error) {
	if len(r.ahead) == 0 {
		if err := r.readBatch(); err != nil {
			return nil, err
		}
	}
	if r.ahead[0].Time >= r.end {
		return nil, io.EOF
	}
	return &r.ahead[0], nil
}

// take moves past the unit that peek returned.
func (r *unitReader) take() { r.ahead, r.next = r.ahead[1:], r.next+1 }

// readAtLeast fills as much of b as it can, and fails with less than need bytes. It never reports
// io.EOF, which would pass for the end of the film.
func readAtLeast(media io.ReaderAt, b []byte, offset int64, need int) (int, error) {
	n, err := media.ReadAt(b, offset)
	if n >= need {
		return n, nil
	}
	if err == nil || errors.Is(err, io.EOF) {
		err = io.ErrUnexpectedEOF
	}
	return n, fmt.Errorf("read film at byte %d: %w", offset, err)
}

// spread returns when a part of a unit is due, given the share of the unit before it.
func spread(start, duration time.Duration, before, whole int) time.Duration {
	return start + time.Duration(duration.Microseconds()*int64(before)/int64(whole))*time.Microsecond
}
