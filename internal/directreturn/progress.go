package directreturn

import (
	"maps"
	"net/netip"
	"sync"
	"time"
)

const (
	// maxFollowed is how many connections a Progress follows. Others are forwarded all the same.
	maxFollowed = 50_000
	// openingSilence is when a connection that never opened is forgotten.
	openingSilence = 10 * time.Second
	// MaxSilence is the same for an open one. A CDF closes an idle connection sooner.
	MaxSilence = 2 * time.Minute
)

// Progress follows deliveries by the viewers' acknowledgements, without seeing the content (the
// note in 7.6.1.3). Its zero value is ready, and safe for concurrent use.
type Progress struct {
	mu           sync.Mutex
	connections  map[netip.AddrPort]connection
	acknowledged uint64
	swept        time.Time
}

type connection struct {
	// open is set by the first acknowledgement, from which next counts.
	open  bool
	next  uint32
	heard time.Time
}

// Note takes in a packet that a Forwarder has given out.
func (p *Progress) Note(packet Packet, now time.Time) {
	if packet.ICMP {
		return
	}
	s := segment(packet.Payload)
	viewer := netip.AddrPortFrom(packet.Source, s.sourcePort())
	p.mu.Lock()
	defer p.mu.Unlock()
	p.sweep(now)
	c, known := p.connections[viewer]
	switch {
	case s.has(flagSYN) && (known || len(p.connections) < maxFollowed):
		c = connection{}
	case !known:
		return
	case !s.has(flagACK):
	case !c.open:
		c.open, c.next = true, s.acknowledged()
	case int32(s.acknowledged()-c.next) > 0: // the numbers wrap, and old ones come again
		p.acknowledged += uint64(s.acknowledged() - c.next)
		c.next = s.acknowledged()
	}
	if c.heard = now; s.has(flagFIN | flagRST) {
		delete(p.connections, viewer)
	} else {
		p.connections[viewer] = c
	}
}

func (p *Progress) sweep(now time.Time) {
	if p.connections == nil {
		p.connections = map[netip.AddrPort]connection{}
	}
	if now.Sub(p.swept) < openingSilence {
		return
	}
	p.swept = now
	maps.DeleteFunc(p.connections, func(_ netip.AddrPort, c connection) bool {
		return now.Sub(c.heard) > MaxSilence || !c.open && now.Sub(c.heard) > openingSilence
	})
}

// Acknowledged returns the bytes that viewers have received, HTTP's headers included.
func (p *Progress) Acknowledged() uint64 {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.acknowledged
}

// Open returns how many open connections have been quiet for no longer than silence.
func (p *Progress) Open(now time.Time, silence time.Duration) (n int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, c := range p.connections {
		if c.open && now.Sub(c.heard) <= silence {
			n++
		}
	}
	return n
}
