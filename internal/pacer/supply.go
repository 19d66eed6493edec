package pacer

import (
	"context"
	"slices"
	"time"
)

// supply is the sending end of a refiller. It belongs to the wheel while the stream plays, and
// otherwise to the stream's owner. Both channels have room for every chunk, so no send waits.
type supply struct {
	// unsent and memory are those of current, kept here to spare the wheel a cache miss.
	unsent  []Packet
	memory  []byte
	current *Chunk
	// waiting are the chunks that await took from filled ahead of their turn.
	waiting       []*Chunk
	spare, filled chan *Chunk
	stop          func()
}

// next returns the next packet. It is nil when the source is behind, or has ended with the error
// returned. A chunk that is used up goes to b, which may still point into it.
func (s *supply) next(b *batch) (*Packet, error) {
	for len(s.unsent) == 0 {
		if s.current != nil {
			if s.current.err != nil {
				return nil, s.current.err
			}
			b.returnAfterFlush(s.current, s.spare)
			s.current = nil
		}
		if len(s.waiting) > 0 {
			s.current = s.waiting[0]
			s.waiting = slices.Delete(s.waiting, 0, 1)
		} else {
			select {
			case s.current = <-s.filled:
			default:
				return nil, nil
			}
		}
		s.unsent, s.memory = s.current.packets, s.current.memory
	}
	return &s.unsent[0], nil
}

// take moves past the packet that next returned, and returns its bytes.
func (s *supply) take() []byte {
	wire := s.unsent[0].in(s.memory)
	s.unsent = s.unsent[1:]
	return wire
}

// awaitChunk reports whether a source that was behind has caught up in time.
func (s *supply) awaitChunk(deadline <-chan time.Time) bool {
	select {
	case c := <-s.filled:
		s.waiting = append(s.waiting, c)
		return true
	case <-deadline:
		return false
	}
}

// await waits for the next packet, and for the next one of a track. Where the chunks or the source
// run out before there is one of that track, both are the same.
func (s *supply) await(ctx context.Context, track int) (first, ofTrack *Packet, err error) {
	packets, left := s.unsent, cap(s.filled)
	if s.current != nil {
		err, left = s.current.err, left-1
	}
	for n := 0; ; n++ {
		for i := range packets {
			if first == nil {
				first = &packets[i]
			}
			if int(packets[i].Track) == track {
				return first, &packets[i], nil
			}
		}
		switch {
		case first != nil && (err != nil || n == left):
			return first, first, nil
		case err != nil:
			return nil, nil, err
		case n == len(s.waiting):
			select {
			case c := <-s.filled:
				s.waiting = append(s.waiting, c)
			case <-ctx.Done():
				return nil, nil, ctx.Err()
			}
		}
		packets, err = s.waiting[n].packets, s.waiting[n].err
	}
}
