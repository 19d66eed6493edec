package packager

import (
	"cmp"
	"slices"

	"github.com/spancast/spancast/internal/media/internal/source"
)

const (
	trackID = 1
	// fixedOne is 1 as a 16.16 fixed-point number.
	fixedOne = 1 << 16
)

// initSegment makes the CMAF header of the track. It has no edit list, which not every player
// follows: the times in the segments are final.
func (t *track) initSegment() []byte {
	const enabledInMovie, selfContained, fullVolume = 3, 1, 0x100
	upright := [4]int32{fixedOne, 0, 0, fixedOne}
	handler, header, volume, size := "soun", box("smhd", zeros(8)), fullVolume, zeros(8)
	if t.Video {
		handler, header, volume = "vide", box("vmhd", u32(1), zeros(8)), 0
		size = u32(min(t.Width*t.aspect[0]/t.aspect[1], 1<<15-1)*fixedOne, t.Height*fixedOne)
	}
	return slices.Concat(
		box("ftyp", []byte("iso6"), u32(0), []byte("iso6cmfcdash")),
		box("moov",
			box("mvhd", u32(0, 0, 0, int(t.timescale), 0, fixedOne), u16(fullVolume), zeros(10), matrix(upright), zeros(24), u32(trackID+1)),
			box("trak",
				box("tkhd", u32(enabledInMovie, 0, 0, trackID), zeros(20), u16(volume, 0), matrix(cmp.Or(t.Turn, upright)), size),
				box("mdia",
					box("mdhd", u32(0, 0, 0, int(t.timescale), 0), u16(packLanguage(t.Language), 0)),
					box("hdlr", u32(0, 0), []byte(handler), zeros(13)),
					box("minf", header,
						box("dinf", box("dref", u32(0, 1), box("url ", u32(selfContained)))),
						box("stbl",
							box("stsd", u32(0, 1), t.sampleEntry),
							box("stts", zeros(8)), box("stsc", zeros(8)), box("stsz", zeros(12)), box("stco", zeros(8)))))),
			box("mvex", box("trex", u32(0, trackID, 1, 0, 0, 0)))))
}

func matrix(turn [4]int32) []byte {
	return u32(int(turn[0]), int(turn[1]), 0, int(turn[2]), int(turn[3]), 0, 0, 0, 1<<30)
}

// packLanguage gives each letter of an ISO 639-2 code five bits.
func packLanguage(code string) (packed int) {
	if len(code) != 3 || source.Language([3]byte([]byte(code))) == "" {
		code = "und"
	}
	for _, letter := range []byte(code) {
		packed = packed<<5 | int(letter&0x1f)
	}
	return packed
}
