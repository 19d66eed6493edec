package packager

import (
	"bytes"
	"fmt"
	"math/bits"
	"slices"

	"github.com/bluenviron/mediacommon/v2/pkg/codecs/h264"
	"github.com/bluenviron/mediacommon/v2/pkg/codecs/h265"

	"github.com/spancast/spancast/internal/media/index"
	"github.com/spancast/spancast/internal/media/internal/source"
)

// pictureFormat is what a configuration record repeats from an SPS. The library does not know every
// legal SPS, and then the usual values stand, since decoders go by the SPS itself.
type pictureFormat struct {
	chroma, lumaDepth, chromaDepth byte // the depths are less 8
	aspect                         [2]int
}

var usualFormat = pictureFormat{chroma: 1, aspect: [2]int{1, 1}}

// aspects is table E-1 of ITU-T H.264, which H.265 shares.
var aspects = [...][2]int{
	{1, 1}, {1, 1}, {12, 11}, {10, 11}, {16, 11}, {40, 33}, {24, 11}, {20, 11}, {32, 11},
	{80, 33}, {18, 11}, {15, 11}, {64, 33}, {160, 99}, {4, 3}, {3, 2}, {2, 1},
}

func aspectOf(code uint8, width, height uint16) [2]int {
	switch {
	case int(code) < len(aspects):
		return aspects[code]
	case width > 0 && height > 0:
		return [2]int{int(width), int(height)}
	}
	return usualFormat.aspect
}

func videoCoding(t *index.Track) (c coding, obstacle string) {
	const damaged = "has no usable parameter sets"
	if slices.ContainsFunc(t.ParameterSets, func(set []byte) bool { return len(set) == 0 || len(set) >= 1<<16 }) ||
		!source.Complete(t.Codec, t.ParameterSets) || t.NALLengthSize < 1 || t.NALLengthSize > 4 {
		return c, damaged
	}
	describe, kind, inBandKind := describeH264, "avc1", "avc3"
	if t.Codec == index.H265 {
		describe, kind, inBandKind = describeH265, "hvc1", "hev1"
	}
	if t.InBand {
		kind = inBandKind
	}
	profile, config, format := describe(t, source.FirstSet(t.Codec, t.ParameterSets, source.SPS))
	if config == nil {
		return c, damaged
	}
	const dotsPerInch, depth, noColourTable = 72 * fixedOne, 24, 0xffff
	entry := box(kind, zeros(6), u16(1), zeros(16), u16(t.Width, t.Height), u32(dotsPerInch, dotsPerInch, 0), u16(1), zeros(32),
		u16(depth, noColourTable), config, box("pasp", u32(format.aspect[:]...)))
	return coding{codecs: kind + "." + profile, sampleEntry: entry, aspect: format.aspect}, ""
}

// setsOf returns the parameter sets of one role, each after its length.
func setsOf(t *index.Track, role source.NALRole) (count int, sets []byte) {
	for _, set := range t.ParameterSets {
		if source.RoleOf(t.Codec, set[0]) == role {
			count, sets = count+1, append(append(sets, u16(len(set))...), set...)
		}
	}
	return count, sets
}

// describeH264 follows ISO/IEC 14496-15 §5.3.3. Its config is nil when the sets cannot make one.
func describeH264(t *index.Track, sps []byte) (profile string, config []byte, f pictureFormat) {
	spsCount, spss := setsOf(t, source.SPS)
	ppsCount, ppss := setsOf(t, source.PPS)
	if len(sps) < 4 || spsCount > 31 || ppsCount > 255 {
		return "", nil, f
	}
	f = usualFormat
	var s h264.SPS
	if s.Unmarshal(sps) == nil {
		f.chroma, f.lumaDepth, f.chromaDepth = byte(s.ChromaFormatIdc), byte(s.BitDepthLumaMinus8), byte(s.BitDepthChromaMinus8)
		if s.VUI != nil {
			f.aspect = aspectOf(s.VUI.AspectRatioIdc, s.VUI.SarWidth, s.VUI.SarHeight)
		}
	}
	record := slices.Concat([]byte{1}, sps[1:4], []byte{0xfc | byte(t.NALLengthSize-1), 0xe0 | byte(spsCount)}, spss, []byte{byte(ppsCount)}, ppss)
	const baseline, main, extended = 66, 77, 88
	if p := sps[1]; p != baseline && p != main && p != extended {
		record = append(record, 0xfc|f.chroma, 0xf8|f.lumaDepth, 0xf8|f.chromaDepth, 0)
	}
	return fmt.Sprintf("%x", sps[1:4]), box("avcC", record), f
}

// describeH265 is describeH264 for ISO/IEC 14496-15 §8.3.3 and annex E.3.
func describeH265(t *index.Track, sps []byte) (profile string, config []byte, f pictureFormat) {
	plain := h264.EmulationPreventionRemove(sps)
	if len(plain) < 15 {
		return "", nil, f
	}
	f = usualFormat
	var s h265.SPS
	if s.Unmarshal(sps) == nil {
		f.chroma, f.lumaDepth, f.chromaDepth = byte(s.ChromaFormatIdc), byte(s.BitDepthLumaMinus8), byte(s.BitDepthChromaMinus8)
		if s.VUI != nil {
			f.aspect = aspectOf(s.VUI.AspectRatioIdc, s.VUI.SarWidth, s.VUI.SarHeight)
		}
	}
	// general holds the profile, tier and level, laid out as the record wants them.
	layers, nested, general := plain[2]>>1&7+1, plain[2]&1, plain[3:15]
	record := slices.Concat([]byte{1}, general,
		[]byte{0xf0, 0, 0xfc, 0xfc | f.chroma, 0xf8 | f.lumaDepth, 0xf8 | f.chromaDepth, 0, 0, layers&7<<3 | nested<<2 | byte(t.NALLengthSize-1), 3})
	for role := source.VPS; role <= source.PPS; role++ {
		const complete = 0x80
		kind := byte(h265.NALUType_VPS_NUT) + byte(role)
		if !t.InBand {
			kind |= complete
		}
		count, sets := setsOf(t, role)
		record = slices.Concat(record, []byte{kind}, u16(count), sets)
	}
	space, tier := [...]string{"", "A", "B", "C"}[general[0]>>6], "LH"[general[0]>>5&1]
	profile = fmt.Sprintf("%s%d.%X.%c%d", space, general[0]&0x1f, bits.Reverse32(be.Uint32(general[1:])), tier, general[11])
	for _, constraints := range bytes.TrimRight(general[5:11], "\x00") {
		profile += fmt.Sprintf(".%X", constraints)
	}
	return profile, box("hvcC", record), f
}
