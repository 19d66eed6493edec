package rtpfilm

import "github.com/spancast/spancast/internal/media/index"

// The NAL unit types that matter here.
const (
	h264SPS       = 7
	h264Delimiter = 9
	h264End       = 10
	h264FUA       = 28

	h265BLA       = 16 // BLA_W_LP, which may or may not have leading pictures
	h265CRA       = 21
	h265VPS       = 32
	h265SPS       = 33
	h265PPS       = 34
	h265Delimiter = 35
	h265End       = 36
	h265FU        = 49
)

// nalSyntax is what differs between the payload formats of H.264 and H.265.
type nalSyntax struct {
	headerSize int
	// The type's bits in the first byte of the header.
	typeShift, typeMask byte
	// Types outside this range mean something else in RTP, and cannot be sent.
	firstType, lastType byte
	delimiter, fragment byte
	// endOfSequence is a whole NAL unit.
	endOfSequence []byte
}

var (
	// RFC 6184 §5.2 and §5.8.
	h264Syntax = nalSyntax{
		headerSize: 1, typeMask: 0x1f, firstType: 1, lastType: 23, delimiter: h264Delimiter, fragment: h264FUA,
		endOfSequence: []byte{h264End},
	}
	// RFC 7798 §1.1.4 and §4.4.3.
	h265Syntax = nalSyntax{
		headerSize: 2, typeShift: 1, typeMask: 0x3f, lastType: 47, delimiter: h265Delimiter, fragment: h265FU,
		endOfSequence: []byte{h265End << 1, 1},
	}
)

func syntaxOf(codec index.Codec) *nalSyntax {
	switch codec {
	case index.H264:
		return &h264Syntax
	case index.H265:
		return &h265Syntax
	default:
		return nil
	}
}

func (s *nalSyntax) typeOf(first byte) byte { return first >> s.typeShift & s.typeMask }

func (s *nalSyntax) canSend(nal []byte) bool {
	return len(nal) >= s.headerSize && s.typeOf(nal[0]) >= s.firstType && s.typeOf(nal[0]) <= s.lastType
}

// putFragmentHeader writes the headerSize+1 bytes that lead a fragment of a NAL unit.
func (s *nalSyntax) putFragmentHeader(payload, nalHeader []byte, first, last bool) {
	const startBit, endBit = 0x80, 0x40
	copy(payload, nalHeader[:s.headerSize])
	payload[0] = payload[0]&^(s.typeMask<<s.typeShift) | s.fragment<<s.typeShift
	flags := s.typeOf(nalHeader[0])
	if first {
		flags |= startBit
	}
	if last {
		flags |= endBit
	}
	payload[s.headerSize] = flags
}
