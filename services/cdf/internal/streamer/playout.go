package streamer

import (
	"crypto/rand"
	mathrand "math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pion/rtcp"

	"github.com/spancast/spancast/internal/pacer"
)

// goodbyeDelay parts the last packet from the BYE. ffmpeg reads RTCP first and stops at a BYE, so
// it would lose the end of the film.
const goodbyeDelay = 400 * time.Millisecond

// reportInterval is about five seconds, varied so that sessions do not fall into step (RFC 3550 §6.2).
func reportInterval() time.Duration { return 4*time.Second + mathrand.N(2*time.Second) }

type playState int

const (
	paused playState = iota
	playing
	draining // the last packet has left, and the BYE has not
	finished
)

// playout is the media of a session: its stream, and the RTCP that goes with each change of state.
type playout struct {
	session *session
	stream  *pacer.Stream
	tracks  []*track
	// cname ties the tracks together for the client, and tells nothing of the server (RFC 7022).
	cname string
	// repairing is set by the first NACK.
	repairing atomic.Bool

	mu          sync.Mutex
	state       playState
	owesGoodbye bool
}

func (s *session) newPlayout() *playout {
	cfg := pacer.StreamConfig{BitRate: s.viewing.Index().Film.BitRate, Bare: s.bare, Ended: s.playedOut}
	if s.tunnel != nil {
		cfg.Tunnel = s.tunnel
	} else {
		cfg.Socket, cfg.Sender = s.outlet.ports[rtpPort].socket, s.sender
	}
	for _, t := range s.tracks {
		cfg.Tracks = append(cfg.Tracks, t.rtp)
	}
	return &playout{session: s, stream: s.streamer.pacer.NewStream(s.ctx, cfg), tracks: s.tracks, cname: rand.Text()}
}

// lead is the track whose next packet gives the position: the first with pictures, if any has.
func (p *playout) lead() int {
	return max(slices.IndexFunc(p.tracks, func(t *track) bool { return t.stream.Video }), 0)
}

func (p *playout) start() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.session.ctx.Err() != nil {
		return
	}
	p.stream.Start()
	p.state, p.owesGoodbye = playing, true
	p.sendRTCP(false)
}

func (p *playout) pause() { p.halt(p.stream.Pause) }

// pauseAtMarker leaves no picture half sent, since a seek may follow and nothing can leave before it.
func (p *playout) pauseAtMarker() { p.halt(p.stream.PauseAtMarker) }

// abandon ends a course on whole frames, for a decoder that runs on into the next.
func (p *playout) abandon(trimmer pacer.Trimmer) { p.halt(func() { p.stream.Abandon(trimmer) }) }

func (p *playout) halt(stop func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	stop()
	p.state = paused
}

func (p *playout) report() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.state == playing {
		p.sendRTCP(false)
	}
}

func (p *playout) repair(nack *rtcp.TransportLayerNack) {
	track := slices.IndexFunc(p.tracks, func(t *track) bool { return t.rtp.SSRC == nack.MediaSSRC && t.rtp.Repair != pacer.Repair{} })
	if track < 0 {
		return
	}
	var lost []uint16
	for _, pair := range nack.Nacks {
		lost = append(lost, pair.PacketList()...)
	}
	p.repairing.Store(true)
	p.stream.Resend(p.session.ctx, track, lost)
}

// drain returns why the stream has just ended, or nil when a later request has overtaken the end.
func (p *playout) drain() error {
	p.mu.Lock()
	defer p.mu.Unlock()
	err := p.stream.Err()
	if err == nil || p.state != playing {
		return nil
	}
	p.state = draining
	return err
}

func (p *playout) is(state playState) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.state == state
}

func (p *playout) stop() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.stream.Pause()
	if p.owesGoodbye {
		p.sendRTCP(true)
	}
	p.state, p.owesGoodbye = finished, false
}

// sendRTCP sends each track a compound packet (RFC 3550 §6.1). All name one instant, which is
// how the client keeps the tracks together.
func (p *playout) sendRTCP(goodbye bool) {
	if p.session.bare {
		return
	}
	if tunnel := p.session.tunnel; !goodbye && tunnel != nil && tunnel.Congested() {
		return // reports to a viewer who is not reading would grow the queue without bound
	}
	now, reports := p.stream.Reports()
	for i, t := range p.tracks {
		r, ssrc := reports[i], t.rtp.SSRC
		sources, names := []uint32{ssrc}, rtcp.NewCNAMESourceDescription(ssrc, p.cname)
		if p.repairing.Load() { // RFC 4588 §5.3
			sources = append(sources, t.rtp.Repair.SSRC)
			names.Chunks = append(names.Chunks, rtcp.NewCNAMESourceDescription(t.rtp.Repair.SSRC, p.cname).Chunks...)
		}
		packets := []rtcp.Packet{
			&rtcp.SenderReport{SSRC: ssrc, NTPTime: ntpTime(now), RTPTime: r.Timestamp, PacketCount: r.Packets, OctetCount: r.PayloadBytes},
			names,
		}
		if goodbye {
			packets = append(packets, &rtcp.Goodbye{Sources: sources})
		}
		compound, err := rtcp.Marshal(packets)
		if err == nil {
			err = p.session.sendRTCP(t, compound)
		}
		if err != nil {
			p.session.log.Debug("cannot send RTCP", "error", err)
		}
	}
}

func ntpTime(t time.Time) uint64 {
	const secondsFrom1900To1970 = 2_208_988_800
	return uint64(t.Unix()+secondsFrom1900To1970)<<32 | uint64(t.Nanosecond())<<32/uint64(time.Second)
}
