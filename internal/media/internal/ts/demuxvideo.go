package ts

import (
	"bytes"
	"slices"

	"github.com/spancast/spancast/internal/media/internal/source"
)

// usualFrame stands in for the length of a picture until two have been seen.
const usualFrame = ticksPerSecond / 25

// videoLane times the pictures of a track.
type videoLane struct {
	*lane
	length ticks // of the picture before, which is the best guess for this one
}

func followVideo(l *lane) {
	v := &videoLane{lane: l, length: usualFrame}
	joiner := &pictureJoiner{codec: l.track.Codec, emit: v.take}
	l.gatherer = gatherer{video: true, emit: joiner.feed}
	l.drain = func() error {
		err := joiner.flush()
		joiner.unit.data = joiner.unit.data[:0]
		return err
	}
}

func (v *videoLane) take(u *accessUnit) error {
	if !v.started && (!u.key || !v.describe(u)) {
		return nil
	}
	size, sliced := 0, false
	for unit, role := range u.nalUnits(v.track.Codec) {
		size, sliced = size+nalLengthSize+len(unit), sliced || role == source.Slice
		if role <= source.PPS && !slices.ContainsFunc(v.track.ParameterSets, func(set []byte) bool { return bytes.Equal(set, unit) }) {
			v.track.InBand = true
		}
	}
	if !sliced {
		return v.grouper.Close()
	}
	h, before := &v.foothold, v.foothold.epoch
	at, err := v.timeline.place(h, u.dts, u.lag, v.grouper.Close)
	if err != nil {
		return err
	}
	if h.epoch == before && at > h.last {
		v.length = min(at-h.last, longestGap)
	}
	return v.add(source.Frame{Size: size, Key: u.key, From: u.from, To: u.to}, decodeTime(at, h.last), at+u.lag, v.length)
}

// decodeTime keeps decoding in order where the stamps are not, as in video whose DTS was left out.
func decodeTime(stamped, last ticks) ticks { return max(stamped, last+ticksPerStamp) }

// describe starts the track at a key frame, if that has all the parameter sets.
func (v *videoLane) describe(u *accessUnit) bool {
	var sets [][]byte
	size := 0
	for unit, role := range u.nalUnits(v.track.Codec) {
		if role <= source.PPS && size+len(unit) <= maxParameterSets && len(sets) < maxSetCount &&
			!slices.ContainsFunc(sets, func(set []byte) bool { return bytes.Equal(set, unit) }) {
			sets, size = append(sets, bytes.Clone(unit)), size+len(unit)
		}
	}
	if !source.Complete(v.track.Codec, sets) {
		return false
	}
	source.SetParameters(v.track, sets)
	v.track.NALLengthSize = nalLengthSize
	v.start()
	return true
}
