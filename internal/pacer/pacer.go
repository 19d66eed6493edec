// Package pacer sends the RTP packets of every session at their times.
//
// A Source fills chunks of packets ahead, on a goroutine of its Stream. A timer wheel per core
// takes a burst from each stream that is due, and sends all the bursts of a tick together. A wheel
// waits for no source and no viewer.
package pacer

import (
	"context"
	"runtime"
	"sync"
	"time"
)

const (
	// DefaultBurst suits set-top boxes with small buffers.
	DefaultBurst = 20 * time.Millisecond
	// MinBurst is four of the shortest ticks that a timer keeps to.
	MinBurst = 4 * time.Millisecond

	maxTick = 5 * time.Millisecond
	// wheelShare is how many streams a wheel takes before the next is used. Waking costs as
	// much as sending a few bursts, so a handful of streams are cheapest on one wheel.
	wheelShare = 128
)

// Config sets a Pacer up. Its zero value is the default.
type Config struct {
	// Burst is the most media that one stream sends at once. It is raised to MinBurst.
	Burst time.Duration
	// DisableGSO hands the kernel each packet by itself.
	DisableGSO bool
}

// Stats are counts since New.
type Stats struct {
	// Packets and Bytes count RTP, with its header, that the kernel or a Tunnel took.
	Packets, Bytes uint64
	// LateBursts are those among Bursts that left more than 10 ms after their time.
	Bursts, LateBursts uint64
	// Dropped counts the packets that the kernel refused.
	Dropped uint64
	// Repaired counts the packets that were sent again. They are not among Packets.
	Repaired uint64
}

func (s *Stats) add(more Stats) {
	s.Packets += more.Packets
	s.Bytes += more.Bytes
	s.Bursts += more.Bursts
	s.LateBursts += more.LateBursts
	s.Dropped += more.Dropped
	s.Repaired += more.Repaired
}

// Pacer sends streams while Run runs.
type Pacer struct {
	gso    bool
	wheels []*wheel
	blocks blockPool
}

// New returns a Pacer with one wheel for each core.
func New(cfg Config) *Pacer {
	burst := DefaultBurst
	if cfg.Burst != 0 {
		burst = max(cfg.Burst, MinBurst)
	}
	p := &Pacer{gso: !cfg.DisableGSO}
	for range runtime.GOMAXPROCS(0) {
		p.wheels = append(p.wheels, newWheel(burst, min(burst/4, maxTick)))
	}
	return p
}

// Run turns the wheels until ctx ends, and returns nil.
func (p *Pacer) Run(ctx context.Context) error {
	var running sync.WaitGroup
	for _, w := range p.wheels {
		running.Go(func() { w.run(ctx) })
	}
	running.Wait()
	return nil
}

// Stats returns the counts so far.
func (p *Pacer) Stats() Stats {
	var total Stats
	for _, w := range p.wheels {
		w.mu.Lock()
		total.add(w.batch.stats)
		w.mu.Unlock()
	}
	return total
}

func (p *Pacer) leastLoaded() *wheel {
	best := p.wheels[0]
	for _, w := range p.wheels[1:] {
		if w.streams.Load()/wheelShare < best.streams.Load()/wheelShare {
			best = w
		}
	}
	return best
}
