package keyframe

import "github.com/bluenviron/mediacommon/v2/pkg/codecs/h265"

var h265Syntax = syntax{
	roleOf: h265Role, edit: editH265, needs: []role{videoSet, sequenceSet, pictureSet}, startCode: []byte{0, 0, 0, 1},
}

func h265Type(first byte) h265.NALUType { return h265.NALUType(first >> 1 & 0x3f) }

func h265Role(first byte) role {
	switch kind := h265Type(first); kind {
	case h265.NALUType_VPS_NUT:
		return videoSet
	case h265.NALUType_SPS_NUT:
		return sequenceSet
	case h265.NALUType_PPS_NUT:
		return pictureSet
	case h265.NALUType_AUD_NUT:
		return delimiter
	case h265.NALUType_EOS_NUT, h265.NALUType_EOB_NUT, h265.NALUType_FD_NUT:
		return needless
	default:
		if kind < h265.NALUType_VPS_NUT {
			return coded
		}
		return other
	}
}

// editH265 turns a CRA picture into a BLA picture, which has the same syntax but restarts the
// picture order count (ITU-T H.265 §8.3.1).
func editH265(e *Editor, out []byte, r role) []byte {
	const firstSlice, noOutputOfPriorPictures = 0x80, 0x40
	head := e.head
	if r != coded {
		return append(out, head...)
	}
	if len(head) < 3 || head[0]&1 != 0 || head[1]>>3 != 0 { // nuh_layer_id
		e.flow = dropped
		return out
	}
	kind := h265Type(head[0])
	alone := kind >= h265.NALUType_BLA_W_LP && kind <= h265.NALUType_CRA_NUT
	if e.count(head[2]&firstSlice != 0); !e.found.Settled {
		e.found.Settled, e.found.Alone = true, alone
	}
	if !alone {
		e.flow = dropped
		return out
	}
	if kind != h265.NALUType_IDR_W_RADL && kind != h265.NALUType_IDR_N_LP {
		head[0] = byte(h265.NALUType_BLA_N_LP) << 1
	}
	head[2] &^= noOutputOfPriorPictures // the key frame before may still be waiting to be shown
	return append(out, head...)
}
