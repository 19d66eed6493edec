package rtpfilm

import (
	"io"
	"time"

	"github.com/spancast/spancast/internal/media/index"
	"github.com/spancast/spancast/internal/pacer"
)

const (
	tsPacketSize = 188
	// tsPerRTP is the most that fit an Ethernet frame, and what set-top boxes expect.
	tsPerRTP    = 7
	tsPayload   = tsPerRTP * tsPacketSize
	tsChunkRTPs = pacer.ChunkSize / (pacer.HeaderSize + tsPayload)
)

// tsSource sends a transport stream as it is (RFC 2250 §2). A packet's timestamp is the time at
// which its first byte is due.
type tsSource struct {
	units  *unitReader
	media  io.ReaderAt
	stride int
	tables []byte // still to be sent
	taken  int    // TS packets of the next unit
	due    time.Duration
	// follows is set until the packets that flag the break have joined the tables.
	follows bool
}

// tsTimes holds when each RTP packet of a chunk is due.
type tsTimes [tsChunkRTPs]time.Duration

func newTSSource(film *index.Film, units *unitReader, media io.ReaderAt, cut Cut) *tsSource {
	s := &tsSource{units: units, media: media, stride: film.PacketStride, follows: cut.Follows}
	if cut.Unit > 0 {
		s.tables = film.Tables[:len(film.Tables)/tsPacketSize*tsPacketSize]
	}
	return s
}

func (s *tsSource) Fork() pacer.Source {
	f := *s
	f.units = s.units.fork()
	return &f
}

// Fill reads the file into the chunk itself, behind the room that all the headers will need, and
// then moves each payload down to its place. No second buffer is touched.
func (s *tsSource) Fill(c *pacer.Chunk) error {
	if s.follows {
		s.tables, s.follows = s.flagBreak(), false
	}
	var times tsTimes
	free := c.Free()
	rtps := min(len(free)/(pacer.HeaderSize+tsPerRTP*s.stride), len(times))
	area := free[rtps*pacer.HeaderSize:]
	count, err := s.gather(area, &times, rtps*tsPerRTP)
	area = area[:count*tsPacketSize]
	for i := 0; len(area) > 0; i++ {
		size := min(len(area), tsPayload)
		copy(c.Add(pacer.Packet{Due: times[i], Shown: times[i], Size: uint16(size)}), area)
		area = area[size:]
	}
	return err
}

// gather puts up to limit TS packets in area, back to back, and returns how many there are.
func (s *tsSource) gather(area []byte, times *tsTimes, limit int) (count int, err error) {
	if len(s.tables) > 0 {
		u, err := s.units.peek()
		if err != nil {
			return 0, err
		}
		n := copy(area[:limit*tsPacketSize], s.tables)
		s.tables, count = s.tables[n:], n/tsPacketSize
		for i := 0; i*tsPerRTP < count; i++ {
			times[i] = u.Time
		}
	}
	for count < limit && err == nil {
		var offset int64
		var n int
		if offset, n, err = s.nextRun(times, count, limit); n > 0 {
			if err := s.read(area[count*tsPacketSize:], offset, n); err != nil {
				return count, err
			}
			count += n
		}
	}
	return count, err
}

// nextRun takes packets that lie together in the file, to follow the count already gathered, and
// notes the time of each that will lead an RTP packet.
func (s *tsSource) nextRun(times *tsTimes, count, limit int) (offset int64, n int, err error) {
	for count+n < limit {
		u, err := s.units.peek()
		if err != nil {
			return offset, n, err
		}
		whole := (u.Size + s.stride - tsPacketSize) / s.stride
		if at := u.Offset + int64(s.taken*s.stride); n == 0 {
			offset = at
		} else if at != offset+int64(n*s.stride) {
			break
		}
		first, more := count+n, min(whole-s.taken, limit-count-n)
		for i := (first + tsPerRTP - 1) / tsPerRTP; i*tsPerRTP < first+more; i++ {
			s.due = max(s.due, spread(u.Time, u.Duration, s.taken+i*tsPerRTP-first, whole))
			times[i] = s.due
		}
		n += more
		if s.taken += more; s.taken == whole {
			s.units.take()
			s.taken = 0
		}
	}
	return offset, n, nil
}

// read reads n packets, and drops the time codes or parity that a longer stride has between them.
func (s *tsSource) read(into []byte, offset int64, n int) error {
	size := (n-1)*s.stride + tsPacketSize
	if _, err := readAtLeast(s.media, into[:size], offset, size); err != nil {
		return err
	}
	for i := 1; i < n && s.stride != tsPacketSize; i++ {
		copy(into[i*tsPacketSize:], into[i*s.stride:][:tsPacketSize])
	}
	return nil
}
