package keyframe

import (
	"bytes"

	"github.com/spancast/spancast/internal/media/index"
)

// Stream edits a frame whose units are parted by start codes, as in a TS. The zero Stream, and
// one of a codec that the package does not know, copies what it is given.
type Stream struct {
	editor Editor
	// sets are still to be put in.
	sets [][]byte
	// zeros were just read, and may turn out to be part of a start code.
	zeros int
	// inside is set from the first start code on, and opening until a unit's first byte.
	inside, opening bool
}

// NewStream is NewEditor for a Stream. sets go in before the frame's own units.
func NewStream(codec index.Codec, number int, sets [][]byte) Stream {
	s := Stream{editor: NewEditor(codec, number), sets: sets}
	if s.editor.syntax != nil {
		s.editor.prefix = s.editor.syntax.startCode
	}
	return s
}

// WithSets returns a Stream that only puts sets in, for a frame that others will be decoded from.
func WithSets(codec index.Codec, sets [][]byte) Stream {
	s := NewStream(codec, 0, sets)
	s.editor.untouched = true
	return s
}

// Clone returns a Stream that goes on independently.
func (s *Stream) Clone() Stream {
	clone := *s
	clone.editor = s.editor.Clone()
	return clone
}

// Finding returns what is known so far.
func (s *Stream) Finding() Finding { return s.editor.found }

// Write takes more of the frame, and appends to out as much of the edited frame as is known.
func (s *Stream) Write(out, b []byte) []byte {
	if s.editor.syntax == nil {
		return append(out, b...)
	}
	for len(b) > 0 {
		n := 1
		switch {
		case s.opening:
			out, s.opening = s.open(out, b[0]), false
			out = s.editor.Write(out, b[:1])
		case b[0] == 0 && s.zeros < 2:
			s.zeros++
		case b[0] == 0 && s.editor.syntax.endsInZeros:
			out = s.pass(out, b[:1])
		case b[0] == 0: // padding, or the first byte of a long start code
		case b[0] == 1 && s.zeros == 2:
			out = s.editor.EndUnit(out)
			s.zeros, s.inside, s.opening = 0, true, true
		default:
			if n = bytes.IndexByte(b, 0); n < 0 {
				n = len(b)
			}
			out = s.pass(s.passZeros(out), b[:n])
		}
		b = b[n:]
	}
	return out
}

// Close appends the rest of the edited frame.
func (s *Stream) Close(out []byte) []byte {
	if s.editor.syntax == nil {
		return out
	}
	if s.editor.syntax.endsInZeros {
		out = s.passZeros(out)
	}
	return s.editor.EndUnit(out)
}

// open puts the sets before a unit, unless it is a delimiter, which must stay first.
func (s *Stream) open(out []byte, first byte) []byte {
	if s.editor.syntax.roleOf(first) != delimiter {
		for _, set := range s.sets {
			out = s.editor.EndUnit(s.editor.Write(out, set))
		}
		s.sets = nil
	}
	return out
}

func (s *Stream) pass(out, b []byte) []byte {
	if !s.inside {
		return out
	}
	return s.editor.Write(out, b)
}

func (s *Stream) passZeros(out []byte) []byte {
	var zeros [2]byte
	out, s.zeros = s.pass(out, zeros[:s.zeros]), 0
	return out
}

// Sets returns copies of the parameter sets in the start of a frame, for NewStream. For MPEG-2
// they are the sequence header and its extensions.
func Sets(codec index.Codec, frame []byte) (sets [][]byte) {
	syntax, startCode := syntaxOf(codec), []byte{0, 0, 1}
	_, frame, found := bytes.Cut(frame, startCode)
	for found && syntax != nil {
		var unit []byte
		if unit, frame, found = bytes.Cut(frame, startCode); !syntax.endsInZeros {
			unit = bytes.TrimRight(unit, "\x00")
		}
		if len(unit) == 0 {
			continue
		}
		switch r := syntax.roleOf(unit[0]); {
		case r == coded:
			return sets
		case r == videoSet || r == sequenceSet || r == pictureSet || syntax == &mpegSyntax && unit[0] == mpegExtension:
			sets = append(sets, bytes.Clone(unit))
		}
	}
	return sets
}
