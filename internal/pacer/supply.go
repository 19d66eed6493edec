package pacer

import (
	"context"
	"slices"
	"time"
)

const (
	// readAhead is how long a source may take over a chunk without starving its stream.
	readAhead = 100 * time.Millisecond
	maxChunks = 32
)

// chunksFor returns how many chunks a stream needs: one being sent, and the rest to cover readAhead.
func chunksFor(bitRate int64) int {
	ahead := max(bitRate, 0) / 8 / int64(time.Second/readAhead)
	return int(min(2+ahead/ChunkSize, maxChunks))
}

// supply passes a stream's chunks to and from the goroutine that fills them. Both channels have
// room for every chunk, so no send on them waits.
type supply struct {
	spare, filled chan *Chunk
	stop          func()

	// The rest belongs to the wheel while the stream plays, and otherwise to the stream's owner.
	ready []*Chunk // taken from filled
	sent  int      // packets of ready[0]
}

func startSupply(ctx context.Context, chunks []Chunk, open Opener) supply {
	spare, filled := make(chan *Chunk, len(chunks)), make(chan *Chunk, len(chunks))
	for i := range chunks {
		spare <- &chunks[i]
	}
	ctx, cancel := context.WithCancel(ctx)
	done := make(chan struct{})
	go func() {
		defer close(done)
		refill(ctx, open(ctx), spare, filled)
	}()
	return supply{spare: spare, filled: filled, stop: func() {
		cancel()
		<-done
	}}
}

func refill(ctx context.Context, source Source, spare <-chan *Chunk, filled chan<- *Chunk) {
	for {
		select {
		case <-ctx.Done():
			return
		case c := <-spare:
			var err error
			for c.Reset(); err == nil && len(c.packets) == 0; {
				if err = ctx.Err(); err == nil {
					err = source.Fill(c)
				}
			}
			c.err = err
			filled <- c
			if err != nil {
				return
			}
		}
	}
}

// next returns the next packet, which is in ready[0]. It is nil when the source is behind, or has
// ended with the error returned. A chunk that is used up goes to b, which may still point into it.
func (s *supply) next(b *batch) (*Packet, error) {
	for {
		if len(s.ready) == 0 {
			select {
			case c := <-s.filled:
				s.ready = append(s.ready, c)
			default:
				return nil, nil
			}
		}
		c := s.ready[0]
		if s.sent < len(c.packets) {
			return &c.packets[s.sent], nil
		}
		if c.err != nil {
			return nil, c.err
		}
		b.returnAfterFlush(c, s.spare)
		s.ready, s.sent = slices.Delete(s.ready, 0, 1), 0
	}
}

// await waits for the next packet, and for the next one of a track. Where the chunks or the source
// run out before there is one of that track, both are the same.
func (s *supply) await(ctx context.Context, track int) (first, ofTrack *Packet, err error) {
	for n, skip := 0, s.sent; n < cap(s.filled); n, skip = n+1, 0 {
		if n == len(s.ready) {
			select {
			case c := <-s.filled:
				s.ready = append(s.ready, c)
			case <-ctx.Done():
				return nil, nil, ctx.Err()
			}
		}
		c := s.ready[n]
		for i := skip; i < len(c.packets); i++ {
			if first == nil {
				first = &c.packets[i]
			}
			if int(c.packets[i].Track) == track {
				return first, &c.packets[i], nil
			}
		}
		if c.err != nil && first == nil {
			return nil, nil, c.err
		} else if c.err != nil {
			break
		}
	}
	return first, first, nil
}
