package mp4

import (
	"encoding/binary"
	"errors"

	"github.com/spancast/spancast/internal/media/internal/source"
)

var be = binary.BigEndian

// fourCC is a box type, a handler type or a codec tag.
type fourCC [4]byte

func (c fourCC) is(name string) bool { return string(c[:]) == name }

// box is the place of a box in the file (ISO/IEC 14496-12 §4.2). The zero box is an absent one.
type box struct {
	kind             fourCC
	start, body, end int64
}

func (b box) present() bool { return b.end > 0 }
func (b box) size() int64   { return b.end - b.body }

// skip returns b without its first n bytes, for boxes that have fields before their children.
func (b box) skip(n int64) box {
	b.body = min(b.body+n, b.end)
	return b
}

// damaged refuses a box that was found by its name, so that its type is safe to print.
func (b box) damaged(fault string) error {
	return source.Refuse("The %s box at byte %d %s.", string(b.kind[:]), b.start, fault)
}

// reader reads boxes through one window.
type reader struct {
	file   *source.File
	window *source.Window
}

func newReader(file *source.File) reader { return reader{file, file.Window(windowSize)} }

// walker steps through sibling boxes, in the manner of bufio.Scanner.
type walker struct {
	reader
	box      box
	err      error
	at, end  int64
	seen     int
	topLevel bool
}

func (r reader) top() walker { return walker{reader: r, end: r.file.Size(), topLevel: true} }

func (r reader) children(parent box) walker {
	return walker{reader: r, at: parent.body, end: parent.end}
}

func (w *walker) next() bool {
	// QuickTime ends some lists with four zero bytes, which are too few for a header.
	if w.err != nil || w.end-w.at < 8 {
		return false
	}
	limit := maxChildren
	if w.topLevel {
		limit = maxTopBoxes
	}
	if w.seen++; w.seen > limit {
		w.err = source.Refuse("The file has more than %d boxes side by side, at byte %d.", limit, w.at)
		return false
	}
	w.box, w.err = w.header()
	w.at = w.box.end
	return w.err == nil
}

func (w *walker) header() (box, error) {
	room := w.end - w.at
	head, err := w.window.At(w.at, int(min(room, 16)))
	if err != nil {
		return box{}, err
	}
	size, headSize := uint64(be.Uint32(head)), int64(8)
	switch {
	case size == 0:
		size = uint64(room)
	case size == 1 && len(head) == 16:
		size, headSize = be.Uint64(head[8:]), 16
	}
	switch {
	case size > uint64(room) && w.topLevel:
		return box{}, source.Refuse("The file is truncated: it ends at byte %d, inside the box that starts at byte %d.", w.end, w.at)
	case size > uint64(room) || size < uint64(headSize):
		return box{}, source.Refuse("The box at byte %d has an impossible size.", w.at)
	}
	return box{kind: fourCC(head[4:]), start: w.at, body: w.at + headSize, end: w.at + int64(size)}, nil
}

// find follows a path of box types down from parent. It returns the zero box if the path ends early.
func (r reader) find(parent box, path ...string) (box, error) {
	for _, name := range path {
		w := r.children(parent)
		parent = box{}
		for !parent.present() && w.next() {
			if w.box.kind.is(name) {
				parent = w.box
			}
		}
		if w.err != nil {
			return box{}, w.err
		}
	}
	return parent, nil
}

// peek is find in boxes that streaming does not depend on, where damage only hides what is sought.
func (r reader) peek(parent box, path ...string) (box, error) {
	b, err := r.find(parent, path...)
	if _, damaged := errors.AsType[*source.UnstreamableError](err); damaged {
		return box{}, nil
	}
	return b, err
}

// need is find for a box that must be there, in a parent that was found by its name.
func (r reader) need(parent box, path ...string) (box, error) {
	b, err := r.find(parent, path...)
	if err == nil && !b.present() {
		err = parent.damaged("has no " + path[len(path)-1] + " box")
	}
	return b, err
}

// whole returns a copy of the body of a codec's configuration box.
func (r reader) whole(b box) ([]byte, error) {
	if b.size() > maxConfigSize {
		return nil, source.Refuse("The codec configuration at byte %d is larger than %d KiB.", b.start, maxConfigSize>>10)
	}
	return r.file.Read(b.body, int(b.size()))
}
