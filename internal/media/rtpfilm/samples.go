package rtpfilm

import (
	"io"
	"sync"

	"github.com/spancast/spancast/internal/media/index"
	"github.com/spancast/spancast/internal/pacer"
)

const (
	// maxRead leaves room for other tracks' bytes among those that fill a chunk.
	maxRead = pacer.ChunkSize * 3 / 2
	// maxGap is about what can be copied for the price of another system call.
	maxGap = 8 << 10
)

// span is a stretch of the file.
type span struct{ start, end int64 }

func spanOf(u *index.Unit) span { return span{u.Offset, u.Offset + int64(u.Size)} }

func keySpan(k index.Key) span { return span{k.Offset, k.Offset + int64(k.Size)} }

func (s span) size() int { return int(s.end - s.start) }

type window struct {
	start int64
	bytes []byte
}

// arena is borrowed for one Fill, so viewers share a few, and those stay in the processor's cache.
type arena [2 * maxRead]byte

var arenas = sync.Pool{New: func() any { return new(arena) }}

// sampleReader serves small reads of samples from a few large ones, which it sizes by looking at
// the units to come.
type sampleReader struct {
	media io.ReaderAt
	units *unitReader
	sent  []bool // by track
	// least is read even when the chunk has less room, by sources that look further than they send.
	least int

	chunk   *pacer.Chunk
	arena   *arena
	used    int
	windows []window
}

// newFrameReader returns a reader for frames that are not taken in the order of the units.
func newFrameReader(media io.ReaderAt) sampleReader {
	return sampleReader{media: media, units: new(unitReader), least: pacer.ChunkSize / 4}
}

func (r *sampleReader) fork(units *unitReader) sampleReader {
	return sampleReader{media: r.media, units: units, sent: r.sent, least: r.least}
}

func (r *sampleReader) open(c *pacer.Chunk) { r.chunk, r.arena = c, arenas.Get().(*arena) }

func (r *sampleReader) close() {
	r.forget()
	arenas.Put(r.arena)
	r.chunk, r.arena = nil, nil
}

func (r *sampleReader) forget() {
	clear(r.windows)
	r.windows, r.used = r.windows[:0], 0
}

// read returns the first n bytes, at most a payload, of the rest of a sample. They are valid until
// the next read.
func (r *sampleReader) read(rest span, n int) ([]byte, error) {
	if b := r.find(rest.start, n); b != nil {
		return b, nil
	}
	size := max(r.worthReading(rest), n)
	if size > len(r.arena)-r.used {
		r.forget()
	}
	b := r.arena[r.used:][:size]
	size, err := readAtLeast(r.media, b, rest.start, n)
	if err != nil {
		return nil, err
	}
	r.used += size
	r.windows = append(r.windows, window{rest.start, b[:size]})
	return b[:n], nil
}

func (r *sampleReader) find(offset int64, n int) []byte {
	for i := len(r.windows) - 1; i >= 0; i-- {
		if w := &r.windows[i]; offset >= w.start && offset+int64(n) <= w.start+int64(len(w.bytes)) {
			return w.bytes[offset-w.start:][:n]
		}
	}
	return nil
}

// worthReading returns how far to read from the rest of a sample: through those that follow it
// closely in the file and will still fit in the chunk.
func (r *sampleReader) worthReading(rest span) int {
	room := max(len(r.chunk.Free()), r.least)
	end := rest.start + int64(min(rest.size(), room))
	room -= rest.size()
	for i := 0; i < len(r.units.ahead) && room > 0; i++ {
		u := &r.units.ahead[i]
		if !r.sent[u.Track] {
			continue
		}
		size := min(u.Size, room)
		room -= size
		if until := u.Offset + int64(size); u.Offset <= end+maxGap && until <= rest.start+maxRead && r.find(u.Offset, 1) == nil {
			end = max(end, until)
		}
	}
	return int(end - rest.start)
}
