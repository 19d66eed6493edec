package rtpfilm

import (
	"errors"
	"fmt"
	"io"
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
	batch [unitBatch]index.Unit
}

// peek returns the next unit, or io.EOF at the end of the cut.
func (r *unitReader) peek() (*index.Unit, error) {
	if len(r.ahead) == 0 {
		n, err := r.index.ReadUnits(r.bytes, r.next, r.batch[:])
		if err != nil {
			return nil, err
		}
		r.ahead = r.batch[:n]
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
