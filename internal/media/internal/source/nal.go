package source

import (
	"cmp"
	"slices"

	"github.com/bluenviron/mediacommon/v2/pkg/codecs/h264"
	"github.com/bluenviron/mediacommon/v2/pkg/codecs/h265"

	"github.com/spancast/spancast/internal/media/index"
)

// maxDimension is the largest width or height that a sample entry can state.
const maxDimension = 1<<16 - 1

// NALRole is what a NAL unit is to us. The parameter sets are in the order that a decoder wants.
type NALRole int

// The roles.
const (
	VPS NALRole = iota
	SPS
	PPS
	Slice
	// Framing is a delimiter or filler, which only a transport stream needs.
	Framing
	OtherNAL
)

// RoleOf returns the role of the NAL unit whose first byte is header.
func RoleOf(codec index.Codec, header byte) NALRole {
	if codec == index.H264 {
		switch kind := h264.NALUType(header & 0x1f); {
		case kind == h264.NALUTypeSPS:
			return SPS
		case kind == h264.NALUTypePPS:
			return PPS
		case kind >= h264.NALUTypeNonIDR && kind <= h264.NALUTypeIDR:
			return Slice
		case kind == h264.NALUTypeAccessUnitDelimiter || kind == h264.NALUTypeFillerData:
			return Framing
		}
		return OtherNAL
	}
	switch kind := h265.NALUType(header >> 1 & 0x3f); {
	case kind < h265.NALUType_VPS_NUT:
		return Slice
	case kind <= h265.NALUType_PPS_NUT:
		return VPS + NALRole(kind-h265.NALUType_VPS_NUT)
	case kind == h265.NALUType_AUD_NUT || kind == h265.NALUType_FD_NUT:
		return Framing
	}
	return OtherNAL
}

// FirstSet returns the first of sets that has the given role, or nil.
func FirstSet(codec index.Codec, sets [][]byte, role NALRole) []byte {
	for _, set := range sets {
		if RoleOf(codec, set[0]) == role {
			return set
		}
	}
	return nil
}

// Complete reports whether sets has every kind of parameter set that a decoder needs.
func Complete(codec index.Codec, sets [][]byte) bool {
	return FirstSet(codec, sets, SPS) != nil && FirstSet(codec, sets, PPS) != nil &&
		(codec == index.H264 || FirstSet(codec, sets, VPS) != nil)
}

// SetParameters keeps the parameter sets among units, and takes the picture size from them
// where it can, since some muxers put the display size in the sample entry.
func SetParameters(t *index.Track, units [][]byte) {
	units = slices.DeleteFunc(units, func(u []byte) bool { return RoleOf(t.Codec, u[0]) > PPS })
	slices.SortStableFunc(units, func(a, b []byte) int { return cmp.Compare(RoleOf(t.Codec, a[0]), RoleOf(t.Codec, b[0])) })
	t.ParameterSets = units

	var parsed interface {
		Unmarshal([]byte) error
		Width() int
		Height() int
	} = new(h264.SPS)
	if t.Codec == index.H265 {
		parsed = new(h265.SPS)
	}
	if parsed.Unmarshal(FirstSet(t.Codec, units, SPS)) != nil {
		return
	}
	if w, h := parsed.Width(), parsed.Height(); min(w, h) > 0 && max(w, h) <= maxDimension {
		t.Width, t.Height = w, h
	}
}
