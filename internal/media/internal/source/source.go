// Package source is what the container parsers share: buffered reading of the file that is
// being indexed, and the error that refuses it.
package source

import (
	"context"
	"errors"
	"fmt"
	"io"
)

// UnstreamableError says that a file cannot be streamed, however often it is tried.
type UnstreamableError struct {
	// Reason is one sentence for the operator. It holds no raw bytes from the file.
	Reason string
}

func (e *UnstreamableError) Error() string { return e.Reason }

// Refuse returns an *UnstreamableError whose reason is formatted as by fmt.Sprintf.
func Refuse(format string, args ...any) error {
	return &UnstreamableError{Reason: fmt.Sprintf(format, args...)}
}

// File is a file being indexed. It lives for one call of the indexer, and carries that call's
// context so that every read is a chance to stop.
type File struct {
	ctx  context.Context
	r    io.ReaderAt
	size int64
}

// NewFile returns the first size bytes of r as a File.
func NewFile(ctx context.Context, r io.ReaderAt, size int64) *File {
	return &File{ctx: ctx, r: r, size: max(size, 0)}
}

// Size returns the length of the file in bytes.
func (f *File) Size() int64 { return f.size }

// Err returns the context's error, for loops that can run long without reading.
func (f *File) Err() error { return f.ctx.Err() }

// Read returns a copy of n bytes at offset. The caller bounds n.
func (f *File) Read(offset int64, n int) ([]byte, error) {
	return f.Window(n).At(offset, n)
}

// Window returns a reader that fetches size bytes at a time.
func (f *File) Window(size int) *Window {
	return &Window{file: f, buf: make([]byte, 0, min(int64(size), f.size))}
}

// Window is a buffer that slides over a File.
type Window struct {
	file  *File
	buf   []byte
	start int64
}

// At returns n bytes at offset, which are valid until the next call. n must not exceed the
// size of the window. Bytes beyond the end of the file are the file's fault and refuse it,
// whereas a reader that holds less than the promised size has failed.
func (w *Window) At(offset int64, n int) ([]byte, error) {
	if offset < 0 || offset > w.file.size-int64(n) {
		return nil, Refuse("The file is truncated: it ends at byte %d, in the middle of its data.", w.file.size)
	}
	if from := offset - w.start; from >= 0 && from+int64(n) <= int64(len(w.buf)) {
		return w.buf[from : from+int64(n)], nil
	}
	if err := w.file.Err(); err != nil {
		return nil, err
	}
	buf := w.buf[:min(int64(cap(w.buf)), w.file.size-offset)]
	if got, err := w.file.r.ReadAt(buf, offset); got < len(buf) {
		w.buf = buf[:0]
		if err == nil || errors.Is(err, io.EOF) {
			err = io.ErrUnexpectedEOF
		}
		return nil, err
	}
	w.buf, w.start = buf, offset
	return buf[:n], nil
}
