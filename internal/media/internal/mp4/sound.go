package mp4

import (
	"cmp"
	"fmt"

	"github.com/bluenviron/mediacommon/v2/pkg/codecs/mpeg4audio"

	"github.com/spancast/spancast/internal/media/index"
)

// soundEntrySize is the size of an AudioSampleEntry's fields, after which its boxes start.
const soundEntrySize = 28

func (m *movie) readSound(entry box, stsdVersion uint8) (coding, error) {
	f := m.fields(entry)
	f.skip(8)
	version := f.u16()
	f.skip(6)
	channels := f.u16()
	boxes := entry.skip(soundEntrySize)
	// QuickTime's later versions add fields. ISO's version 1 adds none, and is in an stsd of version 1.
	switch {
	case version == 1 && stsdVersion == 0:
		boxes = boxes.skip(16)
	case version == 2:
		f.skip(24)
		channels = f.u16()
		boxes = boxes.skip(36)
	}
	object, specific, err := m.readESDS(boxes)
	if err := firstError(f.err, err); err != nil {
		return coding{}, err
	}
	const mpeg4Audio, mpeg2AACMain, mpeg2AACSSR = 0x40, 0x66, 0x68
	if object != mpeg4Audio && (object < mpeg2AACMain || object > mpeg2AACSSR) {
		return codedAs(objectName(object)), nil
	}
	if len(specific) == 0 {
		return codedAs("AAC with no configuration"), nil
	}
	var config mpeg4audio.AudioSpecificConfig
	if config.Unmarshal(specific) != nil || config.SampleRate == 0 {
		return codedAs(fmt.Sprintf("an unsupported kind of AAC (audio object type %d)", specific[0]>>3)), nil
	}
	return coding{Track: index.Track{
		Codec:       index.AAC,
		AudioConfig: specific,
		SampleRate:  config.SampleRate,
		Channels:    cmp.Or(channelCount(&config, specific), int(channels), 2),
	}}, nil
}

// channelCount returns zero when the configuration does not tell. It comes before the sample
// entry, where many muxers write 2 whatever the sound.
func channelCount(config *mpeg4audio.AudioSpecificConfig, specific []byte) int {
	const sevenPointOne = 7
	switch {
	case config.ChannelConfig == sevenPointOne:
		return 8
	case config.ChannelConfig != 0:
		return int(config.ChannelConfig)
	}
	// A program_config_element follows the fixed fields. The library reads one only as an element
	// of a frame, so it is given the three bits that would announce it there.
	const fixedSize, announcement = 2, 5
	if specific[0]>>3 != byte(mpeg4audio.ObjectTypeAACLC) || be.Uint16(specific)>>7&0xf == 0xf || config.DependsOnCoreCoder {
		return 0 // the fixed fields are longer
	}
	element := []byte{announcement << 5}
	for _, b := range specific[fixedSize:] {
		element[len(element)-1] |= b >> 3
		element = append(element, b<<5)
	}
	layout, err := mpeg4audio.ParsePCEFromRawDataBlock(element)
	if err != nil {
		return 0
	}
	return layout.ChannelCount
}

// readESDS returns the object type and the decoder's own configuration from the ES_Descriptor
// (ISO/IEC 14496-1 §7.2.6.5) among the boxes of a sample entry.
func (m *movie) readESDS(boxes box) (object byte, specific []byte, err error) {
	esds, err := m.find(boxes, "esds")
	if err == nil && !esds.present() {
		esds, err = m.need(boxes, "wave", "esds")
	}
	if err != nil {
		return 0, nil, err
	}
	body, err := m.whole(esds)
	if err != nil {
		return 0, nil, err
	}
	const (
		streamTag, decoderTag, specificTag = 3, 4, 5
		dependsOnStream, hasURL, hasClock  = 0x80, 0x40, 0x20
	)
	r := record{rest: body}
	r.take(4)
	isStream := r.descriptor(streamTag)
	r.take(2)
	flags := r.uint(1)
	if flags&dependsOnStream != 0 {
		r.take(2)
	}
	if flags&hasURL != 0 {
		r.take(r.uint(1))
	}
	if flags&hasClock != 0 {
		r.take(2)
	}
	isDecoder := r.descriptor(decoderTag)
	object = byte(r.uint(1))
	r.take(12)
	if r.descriptor(specificTag) {
		specific = r.rest
	}
	if !isStream || !isDecoder || r.short {
		return 0, nil, esds.damaged("does not describe a decoder")
	}
	return object, specific, nil
}
