package ts

import (
	"github.com/bluenviron/mediacommon/v2/pkg/codecs/ac3"
	"github.com/bluenviron/mediacommon/v2/pkg/codecs/eac3"
	"github.com/bluenviron/mediacommon/v2/pkg/codecs/mpeg1audio"

	"github.com/spancast/spancast/internal/media/index"
)

// soundHeaderSize is enough to read the header of any frame, and no frame is shorter.
const soundHeaderSize = 8

// soundHeader is what a frame of sound says of itself.
type soundHeader struct {
	size int
	// framing is the part of size that an MP4 sample does not have.
	framing                 int
	samples, rate, channels int
	// The first configSize bytes of config are the track's AudioConfig.
	config     [5]byte
	configSize int
	// obstacle is set for a frame that an MP4 sample cannot hold as it is.
	obstacle string
}

var soundSyntax = map[index.Codec]func([]byte) soundHeader{
	index.AAC: readADTS, index.AC3: readAC3, index.EAC3: readEAC3, index.MPEGAudio: readMPEGAudio,
}

// soundParser returns what reads the header at the start of some bytes, or nil for another codec.
func soundParser(codec index.Codec) func([]byte) (soundHeader, bool) {
	read := soundSyntax[codec]
	if read == nil {
		return nil
	}
	return func(b []byte) (soundHeader, bool) {
		if len(b) < soundHeaderSize {
			return soundHeader{}, false
		}
		h := read(b)
		return h, h.size >= soundHeaderSize && h.size > h.framing
	}
}

var adtsRates = [...]int{96000, 88200, 64000, 48000, 44100, 32000, 24000, 22050, 16000, 12000, 11025, 8000, 7350}

// readADTS follows ISO/IEC 14496-3 §1.A.2.2. The library wants whole frames, and none with a CRC.
func readADTS(b []byte) soundHeader {
	object, rate, layout := b[2]>>6+1, b[2]>>2&0xf, b[2]&1<<2|b[3]>>6
	if be.Uint16(b)&0xfff6 != 0xfff0 || int(rate) >= len(adtsRates) {
		return soundHeader{}
	}
	h := soundHeader{
		size: int(be.Uint32(b[3:]) >> 13 & 0x1fff), framing: 9 - 2*int(b[1]&1),
		samples: 1024, rate: adtsRates[rate], channels: int(layout),
		config: [5]byte{object<<3 | rate>>1, rate<<7 | layout<<3}, configSize: 2,
	}
	const sevenPointOne = 7
	switch {
	case b[6]&3 != 0:
		h.obstacle = "has several blocks in each ADTS frame"
	case layout == 0:
		h.obstacle = "has a channel layout of its own"
	case layout == sevenPointOne:
		h.channels = 8
	}
	return h
}

const dolbySync = 0x0b77

func bit(set bool) byte {
	if set {
		return 1
	}
	return 0
}

func readAC3(b []byte) soundHeader {
	var sync ac3.SyncInfo
	var info ac3.BSI
	if be.Uint16(b) != dolbySync || sync.Unmarshal(b) != nil || info.Unmarshal(b[5:]) != nil {
		return soundHeader{}
	}
	rateCode := sync.Frmsizecod >> 1
	return soundHeader{
		size: sync.FrameSize(), samples: 1536, rate: sync.SampleRate(), channels: info.ChannelCount(),
		config: [5]byte{
			sync.Fscod<<6 | info.Bsid<<1 | info.Bsmod>>2,
			info.Bsmod<<6 | info.Acmod<<3 | bit(info.LfeOn)<<2 | rateCode>>3,
			rateCode << 5,
		},
		configSize: 3,
	}
}

func readEAC3(b []byte) soundHeader {
	var sync eac3.SyncInfo
	if be.Uint16(b) != dolbySync || sync.Unmarshal(b) != nil {
		return soundHeader{}
	}
	h := soundHeader{size: sync.FrameSize(), samples: 256 * sync.NumBlocks(), rate: sync.SampleRate(), channels: sync.ChannelCount()}
	kbps := h.size * 8 * h.rate / h.samples / 1000
	h.config = [5]byte{byte(kbps >> 5), byte(kbps << 3), sync.Fscod<<6 | sync.Bsid<<1, sync.Acmod<<1 | bit(sync.Lfeon)}
	h.configSize = len(h.config)
	const dependent = 1
	if sync.Strmtyp == dependent || sync.Substreamid != 0 {
		h.obstacle = "has several substreams"
	}
	return h
}

func readMPEGAudio(b []byte) soundHeader {
	var frame mpeg1audio.FrameHeader
	if be.Uint16(b)>>4 != 0xfff || frame.Unmarshal(b) != nil {
		return soundHeader{}
	}
	// The library's own FrameLen is wrong for the short frames of MPEG-2 layer III.
	return soundHeader{
		size:    frame.SampleCount()/8*frame.Bitrate/frame.SampleRate + int(bit(frame.Padding)),
		samples: frame.SampleCount(), rate: frame.SampleRate, channels: 2 - int(bit(frame.ChannelMode == mpeg1audio.ChannelModeMono)),
	}
}
