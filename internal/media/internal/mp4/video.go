package mp4

import (
	"cmp"
	"errors"

	"github.com/spancast/spancast/internal/media/index"
	"github.com/spancast/spancast/internal/media/internal/source"
)

// videoEntrySize is the size of a VisualSampleEntry's fields, after which its boxes start.
const videoEntrySize = 78

func (m *movie) readVideo(entry box, codec index.Codec) (coding, error) {
	c := coding{Track: index.Track{Codec: codec, Video: true, InBand: entry.kind.is("avc3") || entry.kind.is("hev1")}}
	f := m.fields(entry)
	f.skip(24)
	c.Width, c.Height = int(f.u16()), int(f.u16())

	name, read := "avcC", readAVCC
	if codec == index.H265 {
		name, read = "hvcC", readHVCC
	}
	b, err := m.need(entry.skip(videoEntrySize), name)
	if err := firstError(f.err, err); err != nil {
		return c, err
	}
	body, err := m.whole(b)
	if err != nil {
		return c, err
	}
	config := record{rest: body}
	lengthSize, units := read(&config)
	switch {
	case config.short:
		return c, b.damaged("is too short")
	case lengthSize == 3:
		return c, b.damaged("gives NAL unit lengths a size of three bytes")
	}
	c.NALLengthSize = lengthSize
	source.SetParameters(&c.Track, units)
	return c, nil
}

// readAVCC reads an AVCDecoderConfigurationRecord (ISO/IEC 14496-15 §5.3.3).
func readAVCC(r *record) (lengthSize int, units [][]byte) {
	r.take(4)
	lengthSize = r.uint(1)&3 + 1
	units = r.nalUnits(nil, r.uint(1)&0x1f)
	return lengthSize, r.nalUnits(units, r.uint(1))
}

// readHVCC reads an HEVCDecoderConfigurationRecord (ISO/IEC 14496-15 §8.3.3).
func readHVCC(r *record) (lengthSize int, units [][]byte) {
	r.take(21)
	lengthSize = r.uint(1)&3 + 1
	for range r.uint(1) {
		r.take(1)
		units = r.nalUnits(units, r.uint(2))
	}
	return lengthSize, units
}

// takeParameterSets completes a track's parameter sets from its first key frame.
func (m *movie) takeParameterSets(t *track) error {
	units, err := m.parameterSetsIn(t, cmp.Or(t.survey.firstKey, t.survey.first))
	if err != nil {
		return err
	}
	inFrame := len(units)
	t.InBand = true
	for _, set := range t.ParameterSets {
		if source.FirstSet(t.Codec, units[:inFrame], source.RoleOf(t.Codec, set[0])) == nil {
			units = append(units, set)
		}
	}
	if source.SetParameters(&t.Track, units); !source.Complete(t.Codec, t.ParameterSets) {
		t.obstacle = "has parameter sets neither in its description nor in its first key frame"
	}
	return nil
}

// checkInBand withdraws the claim of a track whose first key frame has no parameter sets. Muxers
// write hev1 by default, and Apple's players want hvc1.
func (m *movie) checkInBand(t *track) error {
	sets, err := m.parameterSetsIn(t, cmp.Or(t.survey.firstKey, t.survey.first))
	if _, damaged := errors.AsType[*source.UnstreamableError](err); damaged {
		return nil // the description's sets serve for the other frames
	}
	t.InBand = len(sets) > 0
	return err
}

func (m *movie) parameterSetsIn(t *track, frame sample) (sets [][]byte, err error) {
	at, end, room := frame.offset, frame.offset+frame.size, int64(maxConfigSize)
	for n := 0; n < maxLeadingNALUnits && end-at > int64(t.NALLengthSize); n++ {
		head, err := m.window.At(at, t.NALLengthSize+1)
		if err != nil {
			return nil, err
		}
		prefix := record{rest: head}
		size, role := int64(prefix.uint(t.NALLengthSize)), source.RoleOf(t.Codec, head[t.NALLengthSize])
		at += int64(t.NALLengthSize)
		switch {
		case size < 0 || size > end-at:
			return nil, source.Refuse("The key frame at byte %d has a NAL unit that overruns it.", frame.offset)
		case size > 0 && role == source.Slice:
			return sets, nil
		case size > 0 && role <= source.PPS:
			if room -= size; room < 0 {
				return nil, source.Refuse("The key frame at byte %d has more than %d KiB of parameter sets.", frame.offset, maxConfigSize>>10)
			}
			set, err := m.file.Read(at, int(size))
			if err != nil {
				return nil, err
			}
			sets = append(sets, set)
		}
		at += size
	}
	return sets, nil
}
