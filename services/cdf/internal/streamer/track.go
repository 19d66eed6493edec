package streamer

import (
	"math/rand/v2"
	"time"

	"github.com/spancast/spancast/internal/config"
	"github.com/spancast/spancast/internal/media/rtpfilm"
	"github.com/spancast/spancast/internal/pacer"
	"github.com/spancast/spancast/internal/rtsp"
)

// track is a stream that the client has set up.
type track struct {
	stream rtpfilm.Stream
	// url is as the client wrote it, which is how it looks for it in RTP-Info.
	url string
	rtp pacer.Track
	// A track has a peer on UDP, and channels when interleaved.
	peer     *peer
	channels rtsp.Channels
	meter    meter
}

// randomNumbering follows RFC 3550 §5.1. The SSRC is never zero, which hole punches carry.
func randomNumbering() pacer.Track {
	return pacer.Track{SSRC: max(rand.Uint32(), 1), Sequence: uint16(rand.Uint32()), Timestamp: rand.Uint32()}
}

// connect gives a track its way to the client, and returns the Transport of the reply.
func (s *session) connect(t *track, offer rtsp.Transport) (answer rtsp.Transport, ok bool) {
	answer = rtsp.Transport{Protocol: offer.Protocol, SSRC: t.rtp.SSRC, HasSSRC: !s.bare}
	if s.tunnel != nil {
		t.channels, ok = s.tunnel.Claim(offer.Channels, s.touch)
		t.rtp.Channel = t.channels.RTP
		answer.Channels, answer.HasChannels = t.channels, true
		return answer, ok
	}
	if !s.bare && s.qos.Retransmission != config.Off {
		numbers := randomNumbering()
		t.rtp.Repair = pacer.Repair{PayloadType: rtpfilm.RepairPayloadType, SSRC: numbers.SSRC, Sequence: numbers.Sequence}
	}
	if s.relayed != "" {
		answer.Source = s.outlet.host
	}
	t.peer = &peer{session: s, ssrc: t.rtp.SSRC, ports: [2]uint16{offer.ClientPorts.RTP, offer.ClientPorts.RTCP}}
	t.rtp.To = t.peer.address(rtpPort)
	s.outlet.peers.add(t.peer, time.Now())
	answer.ClientPorts = offer.ClientPorts
	answer.ServerPorts = rtsp.Ports{RTP: s.outlet.ports[rtpPort].number(), RTCP: s.outlet.ports[rtcpPort].number()}
	return answer, true
}

// release undoes connect.
func (s *session) release(t *track) {
	if s.tunnel != nil {
		s.tunnel.Release(t.channels)
	} else {
		s.outlet.peers.remove(t.peer)
	}
}

func (s *session) sendRTCP(t *track, compound []byte) error {
	if s.tunnel == nil {
		return s.outlet.ports[rtcpPort].socket.Send(s.sender, s.outlet.peers.address(t.peer, rtcpPort), compound)
	}
	s.tunnel.QueueFrame(t.channels.RTCP, compound)
	s.tunnel.Flush()
	return nil
}
