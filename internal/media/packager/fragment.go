package packager

import (
	"fmt"
	"math"
	"slices"

	"github.com/spancast/spancast/internal/media/index"
)

// The layout of a fragment: moof(mfhd, traf(tfhd, tfdt, trun)) and mdat (ISO/IEC 14496-12 §8.8).
const (
	// tableStart is where the entries of the trun box start.
	tableStart = 8 + 16 + 8 + 20 + 20 + 20
	mdatHeader = 8
	// An entry has a duration and a size, and for video also flags and a composition offset.
	soundEntry, videoEntry = 8, 16

	syncSample  = 0x0200_0000
	otherSample = 0x0101_0000
)

var errMismatch = fmt.Errorf("%w: a run does not match its frames", index.ErrDamaged)

// fragment is a media segment in the making. The runs tell its size, so it is allocated once.
type fragment struct {
	data      []byte
	sequence  int
	entrySize int
	frames    int

	added       int
	start, last int64 // decode times
	early       bool  // a frame is shown before it is decoded
}

func (t *track) entrySize() int {
	if t.Video {
		return videoEntry
	}
	return soundEntry
}

func (t *track) fragmentSize(frames int, bytes int64) int64 {
	return tableStart + int64(frames)*int64(t.entrySize()) + mdatHeader + bytes
}

func (t *track) newFragment(firstRun int64, frames int, bytes int64) *fragment {
	data := make([]byte, t.fragmentSize(frames, 0), t.fragmentSize(frames, bytes))
	return &fragment{data: data, sequence: int(firstRun) + 1, entrySize: t.entrySize(), frames: frames}
}

func (f *fragment) full() bool { return f.added == f.frames }

func (f *fragment) entry(i int) []byte { return f.data[tableStart+i*f.entrySize:] }

// add lists a frame, and returns the room for its bytes, which follows that of the frame before.
func (f *fragment) add(decoded, shown int64, size int, key bool) ([]byte, error) {
	used := len(f.data)
	if f.full() || size > cap(f.data)-used {
		return nil, errMismatch
	}
	if f.added == 0 {
		f.start, f.last = decoded, decoded
	} else {
		f.lastUntil(decoded)
	}
	entry := f.entry(f.added)
	be.PutUint32(entry[4:], uint32(size))
	if f.entrySize == videoEntry {
		flags := uint32(otherSample)
		if key {
			flags = syncSample
		}
		be.PutUint32(entry[8:], flags)
		be.PutUint32(entry[12:], uint32(shown-f.last))
		f.early = f.early || shown < f.last
	}
	f.added++
	f.data = f.data[:used+size]
	return f.data[used:], nil
}

// lastUntil sets the duration of the last frame. It takes in any gap, since a track can have none.
func (f *fragment) lastUntil(next int64) {
	duration := min(max(next-f.last, 0), math.MaxInt32)
	be.PutUint32(f.entry(f.added-1), uint32(duration))
	f.last += duration
}

// finish completes a full fragment whose decoding ends at done.
func (f *fragment) finish(done int64) []byte {
	const (
		baseIsMoof, hasDefaultFlags = 0x02_0000, 0x20
		soundFields, videoFields    = 0x301, 0xf01
		version1                    = 1 << 24
	)
	f.lastUntil(done)
	fields := soundFields
	if f.entrySize == videoEntry {
		fields = videoFields
	}
	if f.early {
		fields |= version1 // whose offsets are signed
	}
	moofSize := tableStart + f.frames*f.entrySize
	copy(f.data, box("moof",
		box("mfhd", u32(0, f.sequence)),
		box("traf",
			box("tfhd", u32(baseIsMoof|hasDefaultFlags, trackID, syncSample)),
			box("tfdt", be.AppendUint64(u32(version1), uint64(f.start))),
			box("trun", u32(fields, f.frames, moofSize+mdatHeader), f.data[tableStart:moofSize]))))
	copy(f.data[moofSize:], append(u32(len(f.data)-moofSize), "mdat"...))
	return slices.Clip(f.data)
}
