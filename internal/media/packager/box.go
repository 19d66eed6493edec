package packager

import (
	"encoding/binary"
	"slices"
)

// The boxes are written here because mediacommon's fmp4 package holds one parameter set of each
// kind, four-byte NAL lengths and no language, and cannot write avc3, hev1 or an AAC configuration
// as the file has it.

var be = binary.BigEndian

// box makes a box of ISO/IEC 14496-12 §4.2.
func box(kind string, parts ...[]byte) []byte {
	body := slices.Concat(parts...)
	return slices.Concat(u32(8+len(body)), []byte(kind), body)
}

func u16(values ...int) (b []byte) {
	for _, v := range values {
		b = be.AppendUint16(b, uint16(v))
	}
	return b
}

func u32(values ...int) (b []byte) {
	for _, v := range values {
		b = be.AppendUint32(b, uint32(v))
	}
	return b
}

func zeros(n int) []byte { return make([]byte, n) }
