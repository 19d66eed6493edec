package streamer

import (
	"crypto/rand"
	mathrand "math/rand/v2"
	"slices"
	"sync"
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

	mu          sync.Mutex
	state       playState
	owesGoodbye bool
}

func (s *session) newPlayout() *playout {
	cfg := pacer.StreamConfig{BitRate: s.viewing.Index().Film.BitRate, Ended: s.playedOut}
	if s.tunnel != nil {
		cfg.Tunnel = s.tunnel
	} else {
		cfg.Socket, cfg.From = s.streamer.ports[rtpPort].socket, s.local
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

// pause returns the state before.
func (p *playout) pause() playState {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.stream.Pause()
	was := p.state
	p.state = paused
	return was
}

func (p *playout) report() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.state == playing {
		p.sendRTCP(false)
	}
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

func (p *playout) finish() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.state == draining {
		p.sayGoodbye()
	}
}

func (p *playout) stop() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.stream.Pause()
	p.sayGoodbye()
}

func (p *playout) sayGoodbye() {
	if p.owesGoodbye {
		p.sendRTCP(true)
	}
	p.state, p.owesGoodbye = finished, false
}

// sendRTCP sends each track a compound packet (RFC 3550 §6.1). All name one instant, which is
// how the client keeps the tracks together.
func (p *playout) sendRTCP(goodbye bool) {
	if tunnel := p.session.tunnel; !goodbye && tunnel != nil && tunnel.Congested() {
		return // reports to a viewer who is not reading would grow the queue without bound
	}
	now, reports := p.stream.Reports()
	for i, t := range p.tracks {
		r, ssrc := reports[i], t.rtp.SSRC
		packets := []rtcp.Packet{
			&rtcp.SenderReport{SSRC: ssrc, NTPTime: ntpTime(now), RTPTime: r.Timestamp, PacketCount: r.Packets, OctetCount: r.PayloadBytes},
			rtcp.NewCNAMESourceDescription(ssrc, p.cname),
		}
		if goodbye {
			packets = append(packets, &rtcp.Goodbye{Sources: []uint32{ssrc}})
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
