package keyframe

// The start codes of ITU-T H.262 table 6-1, which MPEG-1 shares.
const (
	mpegPicture   = 0x00
	mpegLastSlice = 0xaf
	mpegSequence  = 0xb3
	mpegExtension = 0xb5
	mpegEnd       = 0xb7
	mpegGroup     = 0xb8
)

var mpegSyntax = syntax{roleOf: mpegRole, edit: editMPEG, needs: []role{sequenceSet}, startCode: []byte{0, 0, 1}, endsInZeros: true}

func mpegRole(first byte) role {
	switch first {
	case mpegPicture:
		return coded
	case mpegSequence:
		return sequenceSet
	case mpegGroup:
		return preamble
	case mpegEnd:
		return needless
	default:
		return other
	}
}

// editMPEG makes a frame the only one of a closed group (ITU-T H.262 §6.2.2.6 and §6.2.3).
func editMPEG(e *Editor, out []byte, _ role) []byte {
	const closedGroup, brokenLink = 0x40, 0x20
	const intraCoded, pictureCoding, framePicture = 1, 8, 3
	switch head := e.head; {
	case head[0] != mpegPicture && head[0] <= mpegLastSlice:
		e.found.Settled = true
	case len(head) < 5:
	case head[0] == mpegGroup:
		head[4] = head[4]&^brokenLink | closedGroup
	case head[0] == mpegPicture:
		if e.count(true); e.pictures == 1 {
			e.found.Alone = head[2]>>3&7 == intraCoded
		}
		// temporal_reference becomes zero, and vbv_delay all ones, which leaves the timing to the time stamps.
		head[1], head[2], head[3], head[4] = 0, head[2]&0x38|0x07, 0xff, head[4]|0xf8
	case head[0] == mpegExtension && head[1]>>4 == pictureCoding && e.pictures == 1:
		e.found.Fields = head[3]&3 != framePicture
	}
	return append(out, e.head...)
}
