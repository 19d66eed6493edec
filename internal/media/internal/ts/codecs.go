package ts

import (
	"github.com/spancast/spancast/internal/media/index"
	"github.com/spancast/spancast/internal/media/internal/source"
)

const (
	mpeg1Video index.Codec = "mpeg1video"
	mpeg2Video index.Codec = "mpeg2video"

	subtitles index.Codec = "subtitles"
	teletext  index.Codec = "teletext"
	metadata  index.Codec = "metadata"
	scte35    index.Codec = "scte35"
	unknown   index.Codec = "unknown"
)

// byStreamType has the types of ISO/IEC 13818-1 table 2-34, and those of ATSC and SCTE.
var byStreamType = map[byte]index.Codec{
	0x01: mpeg1Video, 0x02: mpeg2Video, 0x10: "mpeg4video", 0x1b: index.H264, 0x21: "jpeg2000",
	0x24: index.H265, 0x33: "h266", 0x42: "avs", 0xd1: "dirac", 0xea: "vc1",
	0x03: index.MPEGAudio, 0x04: index.MPEGAudio, 0x0f: index.AAC, 0x11: "aac-latm", 0x81: index.AC3, 0x87: index.EAC3,
	0x15: metadata, 0x86: scte35,
}

// byBluRayType overrides byStreamType in a programme that is registered as HDMV.
var byBluRayType = map[byte]index.Codec{
	0x80: "pcm", 0x82: "dts", 0x83: "truehd", 0x84: index.EAC3, 0x85: "dts", 0x86: "dts", 0x90: subtitles, 0x92: subtitles,
}

// byDescriptor has the tags of ETSI EN 300 468 that say what a private stream is.
var byDescriptor = map[byte]index.Codec{0x56: teletext, 0x59: subtitles, 0x6a: index.AC3, 0x7a: index.EAC3, 0x7b: "dts"}

var byRegistration = map[string]index.Codec{
	"AC-3": index.AC3, "EAC3": index.EAC3, "Opus": "opus", "BSSD": "pcm", "DTS1": "dts", "DTS2": "dts", "DTS3": "dts",
	"HEVC": index.H265, "AV01": "av1", "VC-1": "vc1", "KLVA": metadata,
	"ID3 ": metadata, //nolint:gocritic // a registration has four bytes
}

func isVideo(codec index.Codec) bool {
	switch codec {
	case mpeg1Video, mpeg2Video, "mpeg4video", index.H264, index.H265, "h266", "av1", "avs", "dirac", "jpeg2000", "vc1":
		return true
	}
	return false
}

// isSparse reports whether a stream comes too seldom, or too far ahead, to serve as a clock.
func isSparse(codec index.Codec) bool {
	return codec == subtitles || codec == teletext || codec == metadata || codec == scte35
}

const (
	registrationTag = 0x05
	languageTag     = 0x0a
)

// describe names a stream from its type, the programme's descriptors and its own.
func describe(streamType byte, pid uint16, programmeInfo, descriptors []byte) index.Track {
	t := index.Track{Codec: byStreamType[streamType], PID: pid}
	eachDescriptor(programmeInfo, func(tag byte, body []byte) {
		if codec, ok := byBluRayType[streamType]; ok && registration(tag, body) == "HDMV" {
			t.Codec = codec
		}
	})
	eachDescriptor(descriptors, func(tag byte, body []byte) {
		named := byDescriptor[tag]
		if len(body) >= 3 && (tag == languageTag || named == teletext || named == subtitles) {
			t.Language = source.Language([3]byte(body))
		}
		if named == "" {
			named = byRegistration[registration(tag, body)]
		}
		if t.Codec == "" {
			t.Codec = named
		}
	})
	if t.Codec == "" {
		t.Codec = unknown
	}
	t.Video = isVideo(t.Codec)
	return t
}

func registration(tag byte, body []byte) string {
	if tag != registrationTag || len(body) < 4 {
		return ""
	}
	return string(body[:4])
}

func eachDescriptor(loop []byte, visit func(tag byte, body []byte)) {
	for len(loop) >= 2 && len(loop) >= 2+int(loop[1]) {
		end := 2 + int(loop[1])
		visit(loop[0], loop[2:end])
		loop = loop[end:]
	}
}
