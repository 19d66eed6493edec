package streamer

import (
	"encoding/binary"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/pion/rtcp"

	"github.com/spancast/spancast/internal/pacer"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
)

// punchWindow is how long after a SETUP or PLAY a datagram that names no stream may move a port.
const punchWindow = 10 * time.Second

// peer is the client's end of one track sent by UDP. The peerTable's lock guards it.
type peer struct {
	session *session
	ssrc    uint32
	ports   [2]uint16 // by portKind
	heard   [2]bool   // whether the port is known to be right
	// behindNAT is set once a port has turned out to be another than the client named.
	behindNAT bool
	// punchUntil ends the punchWindow.
	punchUntil time.Time
	// redirect, once the track has a stream, moves its RTP.
	redirect func(to netip.AddrPort)
}

// peerTable tells whose datagrams arrive on the shared ports, and follows clients behind a NAT to
// the ports that they really send from. It is keyed by the address of the RTSP client, so nothing
// can lead media to another address.
type peerTable struct {
	mu     sync.Mutex
	byHost map[netip.Addr][]*peer
}

func (t *peerTable) add(p *peer, now time.Time) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.byHost == nil {
		t.byHost = map[netip.Addr][]*peer{}
	}
	p.punchUntil = now.Add(punchWindow)
	t.byHost[p.session.client] = append(t.byHost[p.session.client], p)
}

func (t *peerTable) remove(p *peer) {
	t.mu.Lock()
	defer t.mu.Unlock()
	host := p.session.client
	if t.byHost[host] = slices.DeleteFunc(t.byHost[host], func(q *peer) bool { return q == p }); len(t.byHost[host]) == 0 {
		delete(t.byHost, host)
	}
}

// play points a stream's track at p, now and whenever p moves.
func (t *peerTable) play(p *peer, stream *pacer.Stream, track int, now time.Time) {
	t.mu.Lock()
	defer t.mu.Unlock()
	p.punchUntil = now.Add(punchWindow)
	p.redirect = func(to netip.AddrPort) { stream.Redirect(track, to) }
	p.redirect(p.address(rtpPort))
}

func (t *peerTable) address(p *peer, kind portKind) netip.AddrPort {
	t.mu.Lock()
	defer t.mu.Unlock()
	return p.address(kind)
}

// describe adds the client's end to a track's state.
func (t *peerTable) describe(p *peer, into *commonv1.TrackState) {
	t.mu.Lock()
	defer t.mu.Unlock()
	into.RtpPort, into.RtcpPort, into.BehindNat = uint32(p.ports[rtpPort]), uint32(p.ports[rtcpPort]), p.behindNAT
}

// settle has a peer take no hole punch, since another CDF has found its ports.
func (t *peerTable) settle(p *peer, behindNAT bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	p.heard, p.behindNAT = [2]bool{true, true}, behindNAT
}

func (p *peer) address(kind portKind) netip.AddrPort {
	return netip.AddrPortFrom(p.session.client, p.ports[kind])
}

// hear takes a datagram as a sign of life from its sender, whom it knows by the stream that the
// datagram names, or else by the port, or else as the only client that could have sent it. It
// reports whether it found one.
func (t *peerTable) hear(kind portKind, from netip.AddrPort, datagram []byte, now time.Time) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	peers := t.byHost[from.Addr()]
	if len(peers) == 0 || from.Port() == 0 {
		return false
	}
	named, nacks, couldPunch := inspect(kind, datagram)
	for _, nack := range nacks {
		if i := slices.IndexFunc(peers, func(p *peer) bool { return p.ssrc == nack.MediaSSRC }); i >= 0 {
			peers[i].session.askRepair(nack)
		}
	}
	adopt := func(sentBy func(*peer) bool) (found bool) {
		for _, p := range peers {
			if sentBy(p) {
				p.heardFrom(kind, from.Port())
				found = true
			}
		}
		return found
	}
	if adopt(func(p *peer) bool { return slices.Contains(named, p.ssrc) }) ||
		adopt(func(p *peer) bool { return p.ports[kind] == from.Port() }) {
		return true
	}
	p := puncher(peers, kind, now)
	if p == nil || !couldPunch {
		return false
	}
	p.heardFrom(kind, from.Port())
	return true
}

func (p *peer) heardFrom(kind portKind, port uint16) {
	moved := p.ports[kind] != port
	if p.ports[kind], p.heard[kind] = port, true; moved {
		p.behindNAT = true
		p.session.stir()
	}
	if moved && kind == rtpPort && p.redirect != nil {
		p.redirect(p.address(rtpPort))
	}
	p.session.touch()
}

// puncher returns the track that a hole punch from an unknown port is for. Clients punch their
// tracks in the order of setting up. Between two sessions at one address it makes no guess, which
// could give one household's film to another.
func puncher(peers []*peer, kind portKind, now time.Time) *peer {
	var first *peer
	for _, p := range peers {
		switch {
		case p.heard[kind] || now.After(p.punchUntil):
		case first == nil:
			first = p
		case first.session != p.session:
			return nil
		}
	}
	return first
}

// inspect returns the SSRCs that a datagram names, and its NACKs. couldPunch is false for one that
// belongs to a stream under way, such as the last report of a session that has ended.
func inspect(kind portKind, datagram []byte) (named []uint32, nacks []*rtcp.TransportLayerNack, couldPunch bool) {
	if kind == rtpPort {
		if len(datagram) >= pacer.HeaderSize {
			named = []uint32{binary.BigEndian.Uint32(datagram[8:])}
		}
		return named, nil, true
	}
	packets, _ := rtcp.Unmarshal(datagram) // a punch need not be RTCP at all
	couldPunch = true
	for _, packet := range packets {
		switch packet := packet.(type) {
		case *rtcp.ReceiverReport:
			named = append(named, packet.DestinationSSRC()...)
		case *rtcp.TransportLayerNack:
			named, nacks = append(named, packet.MediaSSRC), append(nacks, packet)
		case *rtcp.Goodbye:
			couldPunch = false
		}
	}
	return named, nacks, couldPunch && len(named) == 0
}
