package rtpfilm

import (
	"time"

	"github.com/spancast/spancast/internal/media/internal/ts"
	"github.com/spancast/spancast/internal/pacer"
)

// These bound the search for the first packet of each PID. Subtitles may be silent for minutes.
const (
	maxJoinTime    = 2 * time.Second
	maxJoinPackets = 4 << 20 / tsPacketSize
)

// flagBreak returns the tables among the packets that flag a break before the source's first. It
// reads ahead with a fork, and leaves any error for the source itself to meet.
func (s *tsSource) flagBreak() []byte {
	film := &s.units.index.Film
	programme := ts.ReadTrickProgramme(film.Tables)
	first, err := s.units.peek()
	if programme == nil || err != nil {
		return s.tables
	}
	join, units, file := ts.NewTrickJoin(programme), s.units.fork(), newFrameReader(s.media)
	file.open(new(pacer.Chunk))
	defer file.close()
	// The added packets take time too, and no two PCRs may be the same.
	start := first.Time - rateOf(film, 0).timeFor(tsPacketSize)
	for seen := 0; ; units.take() {
		u, err := units.peek()
		if err != nil || u.Time > first.Time+maxJoinTime || seen > maxJoinPackets {
			return join.Packets(s.tables)
		}
		for rest := spanOf(u); rest.size() >= tsPacketSize; rest.start, seen = rest.start+int64(s.stride), seen+1 {
			raw, err := file.read(rest, tsPacketSize)
			if err != nil || !join.See(raw, spread(u.Time, u.Duration, u.Size-rest.size(), u.Size)-start) {
				return join.Packets(s.tables)
			}
		}
	}
}
