package packager

import (
	"github.com/bluenviron/mediacommon/v2/pkg/codecs/h265"

	"github.com/spancast/spancast/internal/media/index"
)

// iframe makes a segment of one key frame, which lasts until the next.
func (t *track) iframe(c child) ([]byte, error) {
	if c.number >= t.runCount() {
		return nil, noSuchFile(c.String())
	}
	key, err := t.run(c.number)
	if err != nil {
		return nil, err
	}
	if !key.Key {
		return nil, noSuchFile(c.String())
	}
	done := key.Done
	for r, err := range t.runsFrom(c.number + 1) {
		if err != nil {
			return nil, err
		}
		if done = r.Done; r.Key {
			done = r.Time
			break
		}
	}
	key.Frames, key.Bytes = 1, int64(key.FirstBytes)
	if err := t.checkSize(1, key.Bytes); err != nil {
		return nil, err
	}
	data, err := t.pack(t.newFragment(c.number, 1, key.Bytes), []index.Run{key}, done)
	if err == nil && t.Codec == index.H265 {
		breakLink(data[t.fragmentSize(1, 0):], t.NALLengthSize)
	}
	return data, err
}

// breakLink makes a BLA picture of a CRA picture, as a splicer does (ITU-T H.265 §7.4.2.2).
// A decoder would otherwise work out its place in the order from pictures that it never saw.
func breakLink(sample []byte, lengthSize int) {
	const typeBits = 0x7e
	for len(sample) > lengthSize {
		var size int64
		for _, b := range sample[:lengthSize] {
			size = size<<8 | int64(b)
		}
		sample = sample[lengthSize:]
		if size > 0 && h265.NALUType(sample[0]&typeBits>>1) == h265.NALUType_CRA_NUT {
			sample[0] = sample[0]&^typeBits | byte(h265.NALUType_BLA_N_LP)<<1
		}
		sample = sample[min(size, int64(len(sample))):]
	}
}
