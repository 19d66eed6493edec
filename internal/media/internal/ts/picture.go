package ts

import (
	"bytes"

	"github.com/bluenviron/mediacommon/v2/pkg/bits"
	"github.com/bluenviron/mediacommon/v2/pkg/codecs/h264"
	"github.com/bluenviron/mediacommon/v2/pkg/codecs/h265"

	"github.com/spancast/spancast/internal/media/index"
)

type verdict int

const (
	undecided verdict = iota
	keyFrame
	otherFrame
)

func keyIf(key bool) verdict {
	if key {
		return keyFrame
	}
	return otherFrame
}

// canJudge reports whether a picture knows the syntax of codec.
func canJudge(codec index.Codec) bool {
	return codec == index.H264 || codec == index.H265 || codec == mpeg1Video || codec == mpeg2Video
}

// picture judges the first picture of a PES packet, as its bytes arrive.
type picture struct {
	scanned int
	// sei is where the H.264 SEI unit that is being passed over starts, or zero.
	sei int
	// What came before the first slice.
	sequenceHeader, recoveryPoint bool
}

var startCode = []byte{0, 0, 1}

// judge goes on through data, which must have grown from what the last call was given.
// When whole is set there will be no more.
func (p *picture) judge(codec index.Codec, data []byte, whole bool) verdict {
	// The unit's header and enough after it to hold a picture's type.
	const wanted = 8
	for {
		i := bytes.Index(data[p.scanned:], startCode)
		if i < 0 {
			p.scanned = max(p.scanned, len(data)-len(startCode)+1)
			return undecided
		}
		p.scanned += i
		start := p.scanned + len(startCode)
		if len(data)-start < wanted && !whole {
			return undecided
		}
		if p.sei > 0 {
			p.recoveryPoint = p.recoveryPoint || hasRecoveryPoint(data[p.sei:max(p.sei, p.scanned)])
		}
		p.scanned, p.sei = start, 0
		var unit [wanted]byte
		copy(unit[:], data[start:])
		if v := p.judgeUnit(codec, unit[:]); v != undecided {
			return v
		}
	}
}

func (p *picture) judgeUnit(codec index.Codec, unit []byte) verdict {
	switch codec {
	case index.H264:
		return p.judgeH264(unit)
	case index.H265:
		if kind := h265.NALUType(unit[0] >> 1 & 0x3f); kind < h265.NALUType_VPS_NUT {
			return keyIf(kind >= h265.NALUType_BLA_W_LP && kind <= h265.NALUType_CRA_NUT)
		}
	default:
		const pictureCode, intraCoded = 0x00, 1
		if unit[0] == pictureCode {
			return keyIf(unit[2]>>3&7 == intraCoded)
		}
	}
	return undecided
}

// judgeH264 takes more than IDR pictures, because broadcasts can run for hours without one.
func (p *picture) judgeH264(unit []byte) verdict {
	switch h264.NALUType(unit[0] & 0x1f) {
	case h264.NALUTypeIDR:
		return keyFrame
	case h264.NALUTypeNonIDR, h264.NALUTypeDataPartitionA:
		return keyIf(p.recoveryPoint || p.sequenceHeader && isIntraSlice(unit[1:]))
	case h264.NALUTypeSPS:
		p.sequenceHeader = true
	case h264.NALUTypeSEI:
		p.sei = p.scanned + 1
	}
	return undecided
}

// isIntraSlice reads the slice_type of ITU-T H.264 §7.3.3.
func isIntraSlice(header []byte) bool {
	position := 0
	if _, err := bits.ReadGolombUnsigned(header, &position); err != nil {
		return false
	}
	kind, err := bits.ReadGolombUnsigned(header, &position)
	return err == nil && kind%5 == 2
}

// hasRecoveryPoint looks through the messages of an SEI unit (ITU-T H.264 §7.3.2.3.1).
func hasRecoveryPoint(sei []byte) bool {
	const recoveryPoint = 6
	zeros := 0
	next := func() int {
		if zeros >= 2 && len(sei) > 0 && sei[0] == 3 {
			sei, zeros = sei[1:], 0 // an emulation prevention byte
		}
		if len(sei) == 0 {
			return 0
		}
		b := sei[0]
		if sei, zeros = sei[1:], zeros+1; b != 0 {
			zeros = 0
		}
		return int(b)
	}
	number := func() (sum int) {
		for b := 0xff; b == 0xff; sum += b {
			b = next()
		}
		return sum
	}
	for len(sei) > 0 {
		if number() == recoveryPoint {
			return true
		}
		for size := number(); size > 0 && len(sei) > 0; size-- {
			next()
		}
	}
	return false
}
