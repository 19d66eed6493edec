package mp4

import "github.com/spancast/spancast/internal/media/internal/source"

// fields reads the integers of a box in order. After a failure it gives zeros and keeps the
// error, so a caller checks once, after a group of reads.
type fields struct {
	window *source.Window
	box    box
	at     int64
	err    error

	version uint8
	flags   uint32
}

func (r reader) fields(b box) fields { return fields{window: r.window, box: b, at: b.body} }

// fullBox is fields for a box that starts with a version and flags.
func (r reader) fullBox(b box) fields {
	f := r.fields(b)
	head := f.u32()
	f.version, f.flags = uint8(head>>24), head&0xffffff
	return f
}

// open is fullBox for a child of parent that must be there.
func (r reader) open(parent box, path ...string) fields {
	b, err := r.need(parent, path...)
	if err != nil {
		return fields{err: err}
	}
	return r.fullBox(b)
}

func (f *fields) skip(n int64) {
	if f.at += n; f.err == nil && f.at > f.box.end {
		f.err = f.box.damaged("is too short")
	}
}

func (f *fields) uint(size int) (v uint64) {
	if f.skip(int64(size)); f.err != nil {
		return 0
	}
	var raw []byte
	raw, f.err = f.window.At(f.at-int64(size), size)
	for _, b := range raw {
		v = v<<8 | uint64(b)
	}
	return v
}

func (f *fields) u16() uint16 { return uint16(f.uint(2)) }
func (f *fields) u32() uint32 { return uint32(f.uint(4)) }

// versioned reads a field that has 32 bits in version 0 and 64 in version 1.
func (f *fields) versioned() uint64 {
	if f.version == 1 {
		return f.uint(8)
	}
	return f.uint(4)
}

// optional reads a 32-bit field that is there only when flag is set.
func (f *fields) optional(flag, otherwise uint32) uint32 {
	if f.flags&flag == 0 {
		return otherwise
	}
	return f.u32()
}

// expect fails unless the rest of the box has room for count entries of so many bits.
func (f *fields) expect(count uint32, bits int64) {
	if f.err == nil && (int64(count)*bits+7)/8 > f.box.end-f.at {
		f.err = f.box.damaged("counts more entries than it holds")
	}
}

// firstError returns the first of errs that is not nil. Joined errors would not be one sentence.
func firstError(errs ...error) error {
	for _, err := range errs {
		if err != nil {
			return err
		}
	}
	return nil
}
