package pacer

import (
	"context"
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

// refiller fills a stream's chunks from one source, on a goroutine of its own.
//
// It also writes the RTP headers, while the chunk is still in the processor's cache; at the time of
// sending, each would be a miss. It numbers on from the last packet sent, so the packets that a
// seek throws away leave no gap.
type refiller struct {
	open    Opener
	tracks  []Track
	reached time.Duration
	rebased bool
	bare    bool
	history *history // nil when nothing is repaired
}

func (r *refiller) start(ctx context.Context, chunks []Chunk) supply {
	spare, filled := make(chan *Chunk, len(chunks)), make(chan *Chunk, len(chunks))
	for i := range chunks {
		spare <- &chunks[i]
	}
	ctx, cancel := context.WithCancel(ctx)
	done := make(chan struct{})
	go func() {
		defer close(done)
		r.run(ctx, spare, filled)
	}()
	return supply{spare: spare, filled: filled, stop: func() {
		cancel()
		close(spare)
		<-done
	}}
}

func (r *refiller) run(ctx context.Context, spare <-chan *Chunk, filled chan<- *Chunk) {
	source := r.open(ctx)
	for c := range spare {
		fork := r.history.forkIfDue(source)
		err := c.fill(ctx, source)
		if !r.rebased && len(c.packets) > 0 {
			r.rebased = true
			for i := range r.tracks {
				r.tracks[i].rebase(r.reached, &c.packets[0])
			}
		}
		if fork != nil {
			r.history.add(fork, r.tracks)
		}
		if r.bare {
			c.closeUp()
		} else {
			c.stamp(r.tracks)
		}
		filled <- c
		if err != nil {
			return
		}
	}
}

// fill empties the chunk, and has source add at least one packet or end.
func (c *Chunk) fill(ctx context.Context, source Source) error {
	for c.Reset(); c.err == nil && len(c.packets) == 0; {
		if c.err = ctx.Err(); c.err == nil {
			c.err = source.Fill(c)
		}
	}
	return c.err
}

func (c *Chunk) stamp(tracks []Track) {
	for i := range c.packets {
		p := &c.packets[i]
		tracks[p.Track].stamp(p.in(c.memory), p)
	}
}
