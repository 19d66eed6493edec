// Package keyframe edits key frames so that they decode in any order, with nothing between them.
//
// A key frame of an open GOP carries on the picture numbering of the frames before it, and may
// name some of them. An Editor makes it start a sequence of its own. Only headers change, so the
// picture is the same, and only the head of one unit is held at a time.
package keyframe

import (
	"slices"

	"github.com/spancast/spancast/internal/media/index"
)

// headSize is how much of a unit is read before any of it is written. It holds a slice header
// with a full table of weights, or a parameter set with scaling lists.
const headSize = 512

// role is what a unit is to a frame. A unit is a NAL unit, or what follows an MPEG-2 start code.
type role uint8

const (
	other role = iota
	delimiter
	videoSet
	sequenceSet
	pictureSet
	// preamble comes only before a picture.
	preamble
	// coded is a slice, or an MPEG-2 picture header.
	coded
	// needless is padding, an end mark, or a layer that is not edited.
	needless
)

// syntax is what differs between codecs.
type syntax struct {
	roleOf func(first byte) role
	// edit appends what is to replace the head of a unit.
	edit func(e *Editor, out []byte, r role) []byte
	// needs are the roles that must come before a picture.
	needs     []role
	startCode []byte
	// endsInZeros is set where the last bytes of a unit may be zero.
	endsInZeros bool
}

func syntaxOf(codec index.Codec) *syntax {
	switch codec {
	case index.H264:
		return &h264Syntax
	case index.H265:
		return &h265Syntax
	case "mpeg1video", "mpeg2video":
		return &mpegSyntax
	default:
		return nil
	}
}

// Knows reports whether frames of codec can be edited.
func Knows(codec index.Codec) bool { return syntaxOf(codec) != nil }

// Finding is what the start of a frame shows.
type Finding struct {
	// Settled is set once the rest is known, at the first slice.
	Settled bool
	// HasSets says that parameter sets of every kind came first.
	HasSets bool
	// Alone says that the frame needs no other, as a gradual refresh does.
	Alone bool
	// Fields says that the frame is coded as two pictures.
	Fields bool
}

// flow is what becomes of the next bytes of a unit.
type flow uint8

const (
	held flow = iota
	copied
	recoded
	dropped
)

// Editor edits one frame, unit by unit. It leaves out padding, and anything after the frame.
type Editor struct {
	syntax *syntax
	number int
	// prefix goes before each unit that is kept.
	prefix []byte
	// untouched turns all editing off.
	untouched bool

	found    Finding
	seen     uint8 // a bit for each role
	pictures int
	over     bool
	h264     h264Frame

	flow    flow
	head    []byte
	recoder recoder
}

// NewEditor starts a frame of a codec that the package Knows. Frames that will be neighbours need
// consecutive numbers.
func NewEditor(codec index.Codec, number int) Editor {
	return Editor{syntax: syntaxOf(codec), number: number}
}

// Clone returns an Editor that goes on independently.
func (e *Editor) Clone() Editor {
	clone := *e
	clone.head = append([]byte(nil), e.head...)
	return clone
}

// Finding returns what is known so far.
func (e *Editor) Finding() Finding { return e.found }

// Write takes more of a unit, and appends to out as much of the edited unit as is known.
func (e *Editor) Write(out, b []byte) []byte {
	if e.flow == held {
		n := min(len(b), headSize-len(e.head))
		if e.head, b = append(e.head, b[:n]...), b[n:]; len(e.head) < headSize {
			return out
		}
		out = e.release(out)
	}
	switch e.flow {
	case copied:
		return append(out, b...)
	case recoded:
		return e.recoder.write(out, b)
	default:
		return out
	}
}

// EndUnit appends the rest of the edited unit. The next Write starts another.
func (e *Editor) EndUnit(out []byte) []byte {
	if len(e.head) > 0 {
		out = e.release(out)
	}
	if e.flow == recoded {
		out = e.recoder.end(out)
	}
	e.flow = held
	return out
}

// release decides the flow of a unit by its head.
func (e *Editor) release(out []byte) []byte {
	size, r := len(out), e.syntax.roleOf(e.head[0])
	out, e.flow = append(out, e.prefix...), copied
	if r == coded && e.pictures == 0 {
		e.found.HasSets = !slices.ContainsFunc(e.syntax.needs, func(r role) bool { return e.seen&(1<<r) == 0 })
	}
	e.seen |= 1 << r
	if r == delimiter || r == videoSet || r == sequenceSet || r == preamble {
		e.over = e.over || e.complete()
	}
	switch {
	case e.untouched:
		out = append(out, e.head...)
	case e.over || r == needless:
		e.flow = dropped
	default:
		out = e.syntax.edit(e, out, r)
	}
	if e.head = e.head[:0]; e.flow == dropped || e.over {
		e.flow = dropped
		return out[:size]
	}
	return out
}

// complete reports whether the frame's last picture has begun.
func (e *Editor) complete() bool { return e.pictures > 1 || e.pictures == 1 && !e.found.Fields }

// count takes note of a coded unit, which may be the first of a picture.
func (e *Editor) count(first bool) {
	if first || e.pictures == 0 {
		e.over = e.complete()
		e.pictures++
	}
}
