package mp4

import (
	"cmp"
	"slices"

	"github.com/bluenviron/mediacommon/v2/pkg/codecs/h264"
	"github.com/bluenviron/mediacommon/v2/pkg/codecs/h265"

	"github.com/spancast/spancast/internal/media/index"
	"github.com/spancast/spancast/internal/media/internal/source"
)

// videoEntrySize is the size of a VisualSampleEntry's fields, after which its boxes start.
const videoEntrySize = 78

// nalRole is what a NAL unit is to us. The parameter sets are in the order that a decoder wants.
type nalRole int

const (
	vps nalRole = iota
	sps
	pps
	slice
	otherNAL
)

func roleOf(codec index.Codec, header byte) nalRole {
	if codec == index.H264 {
		switch kind := h264.NALUType(header & 0x1f); {
		case kind == h264.NALUTypeSPS:
			return sps
		case kind == h264.NALUTypePPS:
			return pps
		case kind >= h264.NALUTypeNonIDR && kind <= h264.NALUTypeIDR:
			return slice
		}
		return otherNAL
	}
	switch kind := h265.NALUType(header >> 1 & 0x3f); {
	case kind < h265.NALUType_VPS_NUT:
		return slice
	case kind <= h265.NALUType_PPS_NUT:
		return vps + nalRole(kind-h265.NALUType_VPS_NUT)
	}
	return otherNAL
}

func firstSet(codec index.Codec, sets [][]byte, role nalRole) []byte {
	for _, set := range sets {
		if roleOf(codec, set[0]) == role {
			return set
		}
	}
	return nil
}

// complete reports whether sets has every kind of parameter set that a decoder needs.
func complete(codec index.Codec, sets [][]byte) bool {
	return firstSet(codec, sets, sps) != nil && firstSet(codec, sets, pps) != nil &&
		(codec == index.H264 || firstSet(codec, sets, vps) != nil)
}

func (m *movie) readVideo(entry box, codec index.Codec) (coding, error) {
	c := coding{Track: index.Track{Codec: codec, Video: true}, inBand: entry.kind.is("avc3") || entry.kind.is("hev1")}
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
	setParameters(&c.Track, units)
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

// setParameters keeps the parameter sets among units, and takes the picture size from them
// where it can, since some muxers put the display size in the sample entry.
func setParameters(t *index.Track, units [][]byte) {
	units = slices.DeleteFunc(units, func(u []byte) bool { return roleOf(t.Codec, u[0]) > pps })
	slices.SortStableFunc(units, func(a, b []byte) int { return cmp.Compare(roleOf(t.Codec, a[0]), roleOf(t.Codec, b[0])) })
	t.ParameterSets = units

	var parsed interface {
		Unmarshal([]byte) error
		Width() int
		Height() int
	} = new(h264.SPS)
	if t.Codec == index.H265 {
		parsed = new(h265.SPS)
	}
	if parsed.Unmarshal(firstSet(t.Codec, units, sps)) != nil {
		return
	}
	if w, h := parsed.Width(), parsed.Height(); min(w, h) > 0 && max(w, h) <= maxDimension {
		t.Width, t.Height = w, h
	}
}

// takeParameterSets completes a track's parameter sets from its first key frame.
func (m *movie) takeParameterSets(t *track) error {
	units, err := m.parameterSetsIn(t, cmp.Or(t.survey.firstKey, t.survey.first))
	if err != nil {
		return err
	}
	inFrame := len(units)
	for _, set := range t.ParameterSets {
		if firstSet(t.Codec, units[:inFrame], roleOf(t.Codec, set[0])) == nil {
			units = append(units, set)
		}
	}
	if setParameters(&t.Track, units); !complete(t.Codec, t.ParameterSets) {
		t.obstacle = "has parameter sets neither in its description nor in its first key frame"
	}
	return nil
}

func (m *movie) parameterSetsIn(t *track, frame sample) (sets [][]byte, err error) {
	at, end, room := frame.offset, frame.offset+frame.size, int64(maxConfigSize)
	for n := 0; n < maxLeadingNALUnits && end-at > int64(t.NALLengthSize); n++ {
		head, err := m.window.At(at, t.NALLengthSize+1)
		if err != nil {
			return nil, err
		}
		prefix := record{rest: head}
		size, role := int64(prefix.uint(t.NALLengthSize)), roleOf(t.Codec, head[t.NALLengthSize])
		at += int64(t.NALLengthSize)
		switch {
		case size < 0 || size > end-at:
			return nil, source.Refuse("The key frame at byte %d has a NAL unit that overruns it.", frame.offset)
		case size > 0 && role == slice:
			return sets, nil
		case size > 0 && role <= pps:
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
