package packager

import (
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/spancast/spancast/internal/media/index"
	"github.com/spancast/spancast/internal/media/internal/ts"
)

const unitBatch = 256

func (t *track) segment(c child) ([]byte, error) {
	first, err := t.findSegment(c.number)
	if err != nil {
		return nil, err
	}
	if first < 0 {
		return nil, noSuchFile(c.String())
	}
	var runs []index.Run
	var key index.Run
	var done time.Duration
	frames, bytes := 0, int64(0)
	for r, err := range t.runsFrom(first) {
		if err != nil {
			return nil, err
		}
		if len(runs) > 0 && t.startsSegment(&key, &r) {
			done = r.Time
			break
		}
		if r.Key || len(runs) == 0 {
			key = r
		}
		runs, frames, bytes, done = append(runs, r), frames+r.Frames, bytes+r.Bytes, r.Done
		if err := t.checkSize(frames, bytes); err != nil {
			return nil, err
		}
	}
	return t.pack(t.newFragment(first, frames, bytes), runs, done)
}

// pack fills f with the frames of runs, of which the last lasts until done.
func (t *track) pack(f *fragment, runs []index.Run, done time.Duration) ([]byte, error) {
	read := t.readMP4
	if t.rendition.Index.Film.Container == index.TS {
		read = t.readTS
	}
	if err := read(f, runs); err != nil {
		return nil, fmt.Errorf("package the %s of rendition %q: %w", t.stem, t.rendition.Name, err)
	}
	return f.finish(t.mediaTime(done)), nil
}

func (t *track) readTS(f *fragment, runs []index.Run) error {
	var end int64
	for _, r := range runs {
		end = max(end, r.To)
	}
	var key bool
	frames := ts.NewFrameReader(t.rendition.Media, end, &t.rendition.Index.Film, t.position, func(s ts.Sample) error {
		room, err := f.add(t.mediaTime(s.Time), t.mediaTime(s.Shown), len(s.Data), key)
		copy(room, s.Data)
		key = false
		return err
	})
	for _, r := range runs {
		key = r.Key
		if err := frames.Read(r); err != nil {
			return err
		}
	}
	return nil
}

func (t *track) readMP4(f *fragment, runs []index.Run) error {
	// Frames that are neighbours in the file are read together.
	var wanted []byte
	var offset int64
	batch := make([]index.Unit, unitBatch)
	for next, end := runs[0].From, min(runs[len(runs)-1].To, t.rendition.Index.Len()); !f.full(); {
		if next >= end {
			return errMismatch
		}
		n, err := t.rendition.Index.ReadUnits(t.rendition.IndexBytes, next, batch[:min(unitBatch, end-next)])
		if err != nil {
			return err
		}
		next += int64(n)
		for _, u := range batch[:n] {
			if u.Track != t.position || f.full() {
				continue
			}
			room, err := f.add(t.mediaTime(u.Time), t.mediaTime(u.Shown), u.Size, u.Key)
			if err != nil {
				return err
			}
			if len(wanted) > 0 && u.Offset == offset+int64(len(wanted)) {
				wanted = wanted[:len(wanted)+len(room)]
				continue
			}
			if err := t.readMedia(wanted, offset); err != nil {
				return err
			}
			wanted, offset = room, u.Offset
		}
	}
	return t.readMedia(wanted, offset)
}

func (t *track) readMedia(b []byte, offset int64) error {
	if len(b) == 0 {
		return nil
	}
	n, err := t.rendition.Media.ReadAt(b, offset)
	if n == len(b) {
		return nil
	}
	if err == nil || errors.Is(err, io.EOF) {
		err = io.ErrUnexpectedEOF
	}
	return fmt.Errorf("read film at byte %d: %w", offset, err)
}
