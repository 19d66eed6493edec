package packager

import (
	"fmt"

	"github.com/spancast/spancast/internal/media/index"
)

// coding is how a track's codec is described to players.
type coding struct {
	// codecs is the name of RFC 6381.
	codecs      string
	sampleEntry []byte
	// aspect is the width and height of a pixel.
	aspect [2]int
}

// codingOf returns either the coding of t, or why it cannot be packaged in words that follow "it".
func codingOf(t *index.Track) (c coding, obstacle string) {
	switch {
	case t.Obstacle != "":
		return c, t.Obstacle
	case t.Video && (t.Codec == index.H264 || t.Codec == index.H265):
		return videoCoding(t)
	case !t.Video && (t.Codec == index.AAC || t.Codec == index.AC3 || t.Codec == index.EAC3 || t.Codec == index.MPEGAudio):
		return soundCoding(t)
	}
	return c, "is coded as " + string(t.Codec)
}

func soundCoding(t *index.Track) (c coding, obstacle string) {
	const lowestRate, highestRate, lowestMPEG1Rate = 1000, 1 << 24, 32000
	if t.SampleRate < lowestRate || t.SampleRate > highestRate || t.Codec != index.MPEGAudio && len(t.AudioConfig) == 0 {
		return c, "has no usable settings"
	}
	// These are objectTypeIndications of ISO/IEC 14496-1.
	const mpeg4Audio, mpeg2Audio, mpeg1Audio = 0x40, 0x69, 0x6b
	kind := "mp4a"
	var config []byte
	switch {
	case t.Codec == index.AAC:
		c.codecs, config = fmt.Sprintf("mp4a.40.%d", t.AudioConfig[0]>>3), esds(mpeg4Audio, t.AudioConfig)
	case t.Codec == index.AC3:
		kind, c.codecs, config = "ac-3", "ac-3", box("dac3", t.AudioConfig)
	case t.Codec == index.EAC3:
		kind, c.codecs, config = "ec-3", "ec-3", box("dec3", t.AudioConfig)
	case t.SampleRate < lowestMPEG1Rate:
		c.codecs, config = "mp4a.69", esds(mpeg2Audio, nil)
	default:
		c.codecs, config = "mp4a.6B", esds(mpeg1Audio, nil)
	}
	// The entry has 16 bits for the rate. Players take it from the configuration.
	rate := t.SampleRate
	for rate >= fixedOne {
		rate /= 2
	}
	c.sampleEntry = box(kind, zeros(6), u16(1), zeros(8), u16(t.Channels, 16, 0, 0, rate, 0), config)
	return c, ""
}

// esds makes the box around an ES_Descriptor (ISO/IEC 14496-1 §7.2.6.5).
func esds(object byte, specific []byte) []byte {
	const streamTag, decoderTag, specificTag, syncTag, audioStream, mp4Sync = 3, 4, 5, 6, 0x15, 2
	decoder := append([]byte{object, audioStream}, zeros(11)...)
	if len(specific) > 0 {
		decoder = append(decoder, descriptor(specificTag, specific)...)
	}
	stream := append(zeros(3), descriptor(decoderTag, decoder)...)
	return box("esds", u32(0), descriptor(streamTag, append(stream, syncTag, 1, mp4Sync)))
}

func descriptor(tag byte, body []byte) []byte {
	const more = 0x80
	n := len(body)
	return append([]byte{tag, byte(n>>21) | more, byte(n>>14) | more, byte(n>>7) | more, byte(n) &^ more}, body...)
}
