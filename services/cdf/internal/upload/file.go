package upload

import (
	"cmp"
	"errors"
	"io"
	"net/http"
	"sync"

	"github.com/cespare/xxhash/v2"

	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/masters"
)

const (
	bufferSize = 64 << 10
	// spaceCheckEvery is how many bytes are written between looks at the free space.
	spaceCheckEvery = 16 << 20
)

// file is one session's upload.
type file struct {
	// interrupt stops the request whose turn it is, or is to be.
	mu        sync.Mutex
	interrupt func()

	// turn guards the rest.
	turn          sync.Mutex
	stated, total int64
	upload        *masters.Upload
	written       int64
	kept          bool
	// whole hashes the file, and last the body that came at lastOffset, to tell a retry from another file.
	whole, last xxhash.Digest
	lastOffset  int64
}

func newFile(size int64) *file {
	size = cmp.Or(size, unknown)
	return &file{stated: size, total: size, interrupt: func() {}}
}

func (f *file) takeTurn(interrupt func()) (done func()) {
	f.mu.Lock()
	f.interrupt()
	f.interrupt = interrupt
	f.mu.Unlock()
	f.turn.Lock()
	return f.turn.Unlock
}

// offset holds the last byte back until the file is kept, since to a client the whole count means that.
func (f *file) offset() int64 {
	if f.written == f.total && !f.kept {
		return f.written - 1
	}
	return f.written
}

func (f *file) discard() {
	if f.upload != nil {
		_ = f.upload.Discard() // the shelf is emptied at each start
	}
	f.upload = nil
}

func (f *file) startAgain() {
	f.discard()
	f.whole.Reset()
	f.written, f.total = 0, f.stated
}

// receive returns a status of 0 with an error whose reason gives it.
func (f *file) receive(shelf *masters.Shelf, grant Grant, p piece, body io.Reader) (status int, err error) {
	if f.kept {
		if p.total != unknown && p.total != f.total || !f.repeats(p, body) {
			return http.StatusConflict, fault.New(fault.BadField, "this session has stored its file already")
		}
		return http.StatusCreated, nil
	}
	total := f.total
	if p.offset == 0 {
		total = f.stated
	}
	switch {
	case p.offset != 0 && p.offset != f.offset():
		return http.StatusConflict, fault.New(fault.BadField, "the upload must go on at byte %d, or start again at 0", f.offset())
	case p.total > grant.MaxSize():
		return http.StatusRequestEntityTooLarge, tooLarge(grant.MaxSize())
	case p.total != unknown && (total != unknown && p.total != total || p.total < p.offset):
		return 0, fault.New(fault.BadField, "the file's size was given as %d bytes, and now as %d", max(total, p.offset), p.total)
	}
	if p.offset == 0 {
		f.startAgain()
	}
	if f.total = max(total, p.total); f.upload == nil {
		if f.upload, err = shelf.Begin(); err != nil {
			return 0, err
		}
	}
	f.lastOffset = p.offset
	f.last.Reset()
	if status, err := f.copy(grant, io.TeeReader(body, &f.last), f.written-p.offset); err != nil {
		return status, err
	}
	switch {
	case p.isLast && f.written == 0:
		return 0, fault.New(fault.BadField, "the file is empty")
	case p.isLast && f.total == unknown:
		f.total = f.written
	case p.isLast && f.written < f.total:
		return 0, fault.New(fault.BadField, "the body has %d bytes, and the file %d; go on with a Content-Range", f.written, f.total)
	case f.written != f.total:
		return http.StatusAccepted, nil
	}
	if err := grant.Keep(f.upload); err != nil {
		return 0, err
	}
	f.kept = true
	f.discard()
	return http.StatusCreated, nil
}

// repeats reports whether a body is empty, or is the kept file or its last piece again.
func (f *file) repeats(p piece, body io.Reader) bool {
	again := xxhash.New()
	n, err := io.Copy(again, io.LimitReader(body, f.total+1))
	return err == nil && (n == 0 || p.offset == 0 && again.Sum64() == f.whole.Sum64() || p.offset == f.lastOffset && again.Sum64() == f.last.Sum64())
}

func tooLarge(limit int64) error {
	return fault.New(fault.BadField, "the file is larger than its limit of %d bytes", limit)
}

// copy appends the body, but for its first bytes, which the file has already.
func (f *file) copy(grant Grant, body io.Reader, repeated int64) (status int, err error) {
	if _, err := io.CopyN(io.Discard, body, repeated); err != nil && !errors.Is(err, io.EOF) {
		return 0, cutOff(err)
	}
	limit, checked := grant.MaxSize(), int64(0)
	if f.total != unknown {
		limit = f.total
	}
	for buffer := make([]byte, bufferSize); ; {
		n, readErr := body.Read(buffer)
		if f.written+int64(n) > limit {
			f.startAgain()
			return http.StatusRequestEntityTooLarge, tooLarge(limit)
		}
		if n > 0 && f.written >= checked {
			if checked, err = f.written+spaceCheckEvery, grant.Reserve(max(f.total, min(f.written+spaceCheckEvery, limit))); err != nil {
				return 0, err
			}
		}
		if n > 0 {
			if _, err := f.upload.Write(buffer[:n]); err != nil {
				f.startAgain()
				return 0, err
			}
			_, _ = f.whole.Write(buffer[:n]) // a hash cannot fail
		}
		if f.written += int64(n); errors.Is(readErr, io.EOF) {
			return 0, nil
		} else if readErr != nil {
			return 0, cutOff(readErr)
		}
	}
}

func cutOff(err error) error {
	return fault.New(fault.BadField, "the upload was cut off: %w; HEAD says where to go on", err)
}
