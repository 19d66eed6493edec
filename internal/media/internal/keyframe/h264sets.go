package keyframe

import "github.com/bluenviron/mediacommon/v2/pkg/codecs/h264"

// maxSets bounds the parameter sets of one kind that a frame is read with. There are 256 ids.
const maxSets = 512

// sequence is what a slice header takes from an SPS (ITU-T H.264 §7.3.2.1.1).
type sequence struct {
	id         uint32
	numberBits int
	// The picture order count has orderBits, or comes as orderDeltas, or is implied.
	orderBits   int
	orderDeltas bool

	planes, chroma, fields bool
}

func parseSequence(nal []byte) (sequence, bool) {
	const mostExtraBits = 12
	var sps h264.SPS
	if sps.Unmarshal(nal) != nil || max(sps.Log2MaxFrameNumMinus4, sps.Log2MaxPicOrderCntLsbMinus4) > mostExtraBits {
		return sequence{}, false
	}
	s := sequence{
		id:          sps.ID,
		numberBits:  int(sps.Log2MaxFrameNumMinus4) + 4,
		orderDeltas: sps.PicOrderCntType == 1 && !sps.DeltaPicOrderAlwaysZeroFlag,
		planes:      sps.SeparateColourPlaneFlag,
		chroma:      sps.ChromaFormatIdc != 0 && !sps.SeparateColourPlaneFlag,
		fields:      !sps.FrameMbsOnlyFlag,
	}
	if sps.PicOrderCntType == 0 {
		s.orderBits = int(sps.Log2MaxPicOrderCntLsbMinus4) + 4
	}
	return s, true
}

// pictureParameters is what a slice header takes from a PPS (ITU-T H.264 §7.3.2.2).
type pictureParameters struct {
	id, sequence uint32
	references   uint32

	cabac, bottomOrder, weighted, deblocking, redundant bool
}

// parsePictureParameters refuses slice groups, which no profile for television allows.
func parsePictureParameters(payload []byte) (p pictureParameters, ok bool) {
	r := bitReader{bytes: payload}
	p.id, p.sequence = r.golomb(), r.golomb()
	p.cabac, p.bottomOrder = r.flag(), r.flag()
	if r.golomb() != 0 {
		return p, false
	}
	p.references = r.golomb() + 1
	r.golomb() // the references of list 1
	p.weighted = r.flag()
	r.bits(2)        // weighted_bipred_idc
	r.skipGolombs(3) // the quantisers
	p.deblocking = r.flag()
	r.flag() // constrained_intra_pred_flag
	p.redundant = r.flag()
	return p, !r.short
}

func (f *h264Frame) setsOf(id uint32) (sets sliceSets, ok bool) {
	for _, p := range f.pictures {
		if p.id == id {
			sets.parameters, ok = p, true
		}
	}
	found := false
	for _, s := range f.sequences {
		if s.id == sets.parameters.sequence {
			sets.sequence, found = s, true
		}
	}
	return sets, ok && found
}

type sliceSets struct {
	sequence   sequence
	parameters pictureParameters
}
