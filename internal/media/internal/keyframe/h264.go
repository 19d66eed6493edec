package keyframe

import (
	"slices"

	"github.com/bluenviron/mediacommon/v2/pkg/codecs/h264"
)

var h264Syntax = syntax{roleOf: h264Role, edit: editH264, needs: []role{sequenceSet, pictureSet}, startCode: []byte{0, 0, 0, 1}}

func h264Type(first byte) h264.NALUType { return h264.NALUType(first & 0x1f) }

func h264Role(first byte) role {
	switch h264Type(first) {
	case h264.NALUTypeNonIDR, h264.NALUTypeDataPartitionA, h264.NALUTypeIDR:
		return coded
	case h264.NALUTypeSEI:
		return preamble
	case h264.NALUTypeSPS:
		return sequenceSet
	case h264.NALUTypePPS:
		return pictureSet
	case h264.NALUTypeAccessUnitDelimiter:
		return delimiter
	case h264.NALUTypeEndOfSequence, h264.NALUTypeEndOfStream, h264.NALUTypeFillerData,
		h264.NALUTypePrefix, h264.NALUTypeSliceExtension, h264.NALUTypeSliceExtensionDepth:
		return needless
	default:
		return other
	}
}

// h264Frame is what the slices of a frame share.
type h264Frame struct {
	// The latest of an id is in force. Clones share them, so they are never changed in place.
	sequences []sequence
	pictures  []pictureParameters

	wasIDR bool
	idrID  uint32
	// order is taken from each picture order count, so that the frame's is zero.
	order int32
}

// editH264 makes the frame an IDR picture. Frames that are one already get a new idr_pic_id, in
// which neighbours must differ (ITU-T H.264 §7.4.3).
func editH264(e *Editor, out []byte, r role) []byte {
	f := &e.h264
	e.recoder = recoder{}
	var buffer [headSize]byte
	payload := e.recoder.read.append(buffer[:0], e.head[1:])
	switch r {
	case sequenceSet:
		if s, ok := parseSequence(e.head); ok && len(f.sequences) < maxSets {
			f.sequences = append(slices.Clip(f.sequences), s)
		}
	case pictureSet:
		if p, ok := parsePictureParameters(payload); ok && len(f.pictures) < maxSets {
			f.pictures = append(slices.Clip(f.pictures), p)
		}
	case coded:
		return editSlice(e, out, payload)
	}
	return append(out, e.head...)
}

func editSlice(e *Editor, out, payload []byte) []byte {
	f := &e.h264
	s, ok := f.parseSlice(e.head[0], payload)
	if e.count(s.leads); !e.found.Settled {
		e.found.Settled, e.found.Alone, e.found.Fields = true, s.idr || ok && s.intra, ok && s.field
		f.wasIDR, f.idrID, f.order = s.idr, s.idrIDFor(e.number), s.order+min(s.bottomOrder, 0)
	}
	second := e.pictures > 1
	switch {
	case f.wasIDR && (second || !ok):
		return append(out, e.head...)
	case !ok || !second && !s.intra:
		e.flow = dropped
		return out
	}
	e.flow = recoded
	return f.writeSlice(&e.recoder, out, &s, second)
}

// idrIDFor picks an idr_pic_id of a length that leaves the slice data on the same bits of a byte.
// CAVLC needs that where it has raw samples, which are aligned. Such codes are all of odd length,
// so it cannot be done for every header.
func (s *slice) idrIDFor(number int) uint32 {
	const markingBits = 2
	room := s.orderAt - s.idAt + s.markingEnd - s.markingAt - markingBits
	zeros := ((room-3)&7)/2 + 1
	return 1<<zeros - 1 + uint32(number&1)
}

// writeSlice writes a slice of an IDR picture, or of the second field that goes with one.
func (f *h264Frame) writeSlice(w *recoder, out []byte, s *slice, second bool) []byte {
	const highestPriority = 3 << 5
	if second {
		out = append(out, highestPriority|byte(h264.NALUTypeNonIDR))
	} else {
		out = append(out, highestPriority|byte(h264.NALUTypeIDR))
	}
	out = w.copy(out, s.bytes, 0, s.numberAt)
	out = w.bits(out, 0, s.sequence.numberBits)
	out = w.copy(out, s.bytes, s.numberAt+s.sequence.numberBits, s.idAt)
	if !second {
		out = w.golomb(out, f.idrID)
	}
	if s.sequence.orderBits > 0 {
		out = w.bits(out, uint32(s.order-f.order), s.sequence.orderBits)
	} else if s.sequence.orderDeltas {
		out = w.signed(out, s.order-f.order)
	}
	out = w.copy(out, s.bytes, s.orderEnd, s.markingAt)
	// The old marking may name pictures that the decoder has never had.
	if out = w.bits(out, 0, 1); !second {
		out = w.bits(out, s.longTerm, 1)
	}
	out = w.copy(out, s.bytes, s.markingEnd, s.end)
	data := s.end
	if s.parameters.cabac {
		out, data = w.bits(out, 0xff, -int(w.pending)&7), (data+7)&^7
	}
	return w.copy(out, s.bytes, data, 8*len(s.bytes))
}
