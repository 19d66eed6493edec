package keyframe

import "github.com/bluenviron/mediacommon/v2/pkg/codecs/h264"

// slice is the header of an I or P slice (ITU-T H.264 §7.3.3).
type slice struct {
	sliceSets
	bytes []byte

	// leads is set on the first slice of a picture.
	leads, idr, intra, field bool
	// order is pic_order_cnt_lsb or delta_pic_order_cnt[0], and bottomOrder what the bottom field adds.
	order, bottomOrder int32
	longTerm           uint32

	// The places, in bits, of frame_num, idr_pic_id, order, dec_ref_pic_marking and the header's end.
	numberAt, idAt, orderAt, orderEnd, markingAt, markingEnd, end int
}

func (f *h264Frame) parseSlice(header byte, payload []byte) (s slice, ok bool) {
	const predicted, intra = 0, 2
	r := &bitReader{bytes: payload}
	s.bytes, s.idr = payload, h264Type(header) == h264.NALUTypeIDR
	s.leads = r.golomb() == 0
	kind := r.golomb() % 5
	s.intra = kind == intra
	s.sliceSets, ok = f.setsOf(r.golomb())
	if !ok || !s.intra && kind != predicted || h264Type(header) == h264.NALUTypeDataPartitionA {
		return s, false
	}
	if s.sequence.planes && r.bits(2) != 0 {
		s.leads = false
	}
	s.readPlace(r)
	if s.parameters.redundant && r.golomb() != 0 {
		return s, false
	}
	if !s.intra {
		s.skipReferences(r)
	}
	if s.markingAt = r.at; header>>5&3 != 0 {
		s.readMarking(r)
	}
	if s.markingEnd = r.at; s.parameters.cabac && !s.intra {
		r.golomb() // cabac_init_idc
	}
	r.golomb() // slice_qp_delta
	const filterOff = 1
	if s.parameters.deblocking && r.golomb() != filterOff {
		r.skipGolombs(2)
	}
	s.end = r.at
	return s, !r.short
}

// readPlace reads the fields that place a picture among the others.
func (s *slice) readPlace(r *bitReader) {
	s.numberAt = r.at
	r.bits(s.sequence.numberBits)
	if s.field = s.sequence.fields && r.flag(); s.field {
		r.flag() // bottom_field_flag
	}
	if s.idAt = r.at; s.idr {
		r.golomb()
	}
	s.orderAt = r.at
	if s.order = int32(r.bits(s.sequence.orderBits)); s.sequence.orderDeltas {
		s.order = r.signed()
	}
	if s.orderEnd = r.at; s.orderEnd > s.orderAt && s.parameters.bottomOrder && !s.field {
		s.bottomOrder = r.signed()
	}
}

// skipReferences passes over the size, the order and the weights of list 0 (§7.3.3.1 and §7.3.3.2).
func (s *slice) skipReferences(r *bitReader) {
	const endOfList = 3
	references := s.parameters.references
	if r.flag() {
		references = r.golomb() + 1
	}
	if r.flag() {
		for r.golomb() != endOfList && !r.short {
			r.golomb()
		}
	}
	if !s.parameters.weighted {
		return
	}
	if r.golomb(); s.sequence.chroma {
		r.golomb()
	}
	for ; references > 0 && !r.short; references-- {
		if r.flag() {
			r.skipGolombs(2)
		}
		if s.sequence.chroma && r.flag() {
			r.skipGolombs(4)
		}
	}
}

// readMarking reads a dec_ref_pic_marking (§7.3.3.3).
func (s *slice) readMarking(r *bitReader) {
	if s.idr {
		s.longTerm = r.bits(2) & 1
		return
	}
	arguments := [...]int{1: 1, 2: 1, 3: 2, 4: 1, 5: 0, 6: 1}
	for more := r.flag(); more && !r.short; {
		operation := r.golomb()
		if r.short = r.short || operation >= uint32(len(arguments)); !r.short {
			r.skipGolombs(arguments[operation])
		}
		more = operation != 0
	}
}
