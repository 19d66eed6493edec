package streamer

import (
	"context"
	"net/netip"
	"slices"

	"github.com/bluenviron/gortsplib/v5/pkg/base"

	"github.com/spancast/spancast/internal/media/index"
	"github.com/spancast/spancast/internal/media/rtpfilm"
	"github.com/spancast/spancast/internal/rtsp"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
)

func (s *Streamer) setup(c *rtsp.Conn, req *base.Request, ss *session) *base.Response {
	if ss != nil {
		offer, refusal := s.chooseTransport(c, req, &ss.viewing.Index().Film, ss)
		if refusal != nil {
			return refusal
		}
		return ss.locked(func() *base.Response { return ss.addTrack(req, offer) })
	}

	// Whatever can be refused is refused before Begin takes a place.
	ctx, cancel := context.WithTimeout(c.Context(), answerTimeout)
	defer cancel()
	title, film, err := s.find(ctx, c, req)
	if err != nil {
		return s.turnAway(c, req, err)
	}
	at := targetOf(req.URL)
	offer, refusal := s.chooseTransport(c, req, film, nil)
	if refusal == nil {
		_, refusal = chooseStream(film, at)
	}
	if refusal != nil {
		return refusal
	}
	viewing, err := title.Begin(ctx)
	if err != nil {
		return s.refuse(c, err)
	}
	carriage, _ := offer.Carriage()
	ss = s.newSession(client{c.RemoteAddr().Addr(), c.LocalAddr().Addr(), c.Relayed().Name}, req.URL, title, viewing)
	if ss.bare = carriage.Bare; carriage.Interleaved {
		ss.tunnel = c
		c.Mark(uint8(ss.qos.DSCP))
	}
	res := ss.addTrack(req, offer)
	if res.StatusCode == base.StatusOK {
		ss.report(commonv1.EventKind_EVENT_KIND_SETUP, "")
		if s.sessions.start(ss) {
			s.sessions.use(ss.id, c)
			viewing.Follow(ss)
			ss.stir()
			return res
		}
		res = rtsp.Refusal(errShutdown)
	}
	ss.end(errRefused)
	ss.close()
	return res
}

// chooseTransport returns the first of the client's offers that can be met.
func (s *Streamer) chooseTransport(c *rtsp.Conn, req *base.Request, film *index.Film, ss *session) (rtsp.Transport, *base.Response) {
	client := c.RemoteAddr().Addr()
	canTunnel := ss == nil || ss.tunnel == c
	canUDP := (ss == nil || ss.tunnel == nil) && s.outletFor(c.Relayed().Name, client).ports[rtpPort].socket.Reaches(client)
	refusal := rtsp.Text(base.StatusUnsupportedTransport, "use unicast RTP/AVP or RTP/AVP/TCP, the same for every track; only a TS film can go as RAW or MP2T")
	for _, offer := range rtsp.ParseTransports(req.Header["Transport"]...) {
		switch carriage, known := offer.Carriage(); {
		case !known || offer.Multicast || offer.Record || carriage.OnlyTS && film.Container != index.TS:
		case ss != nil && carriage.Bare != ss.bare:
		case carriage.Interleaved && canTunnel:
			return offer, nil
		case carriage.Interleaved || !canUDP || offer.ClientPorts == (rtsp.Ports{}):
		case offer.Destination == "" || names(offer.Destination, client):
			return offer, nil
		default:
			refusal = rtsp.Text(base.StatusForbidden, "media goes only to the address that asks for it")
		}
	}
	return rtsp.Transport{}, refusal
}

// names looks up no host name: its owner could point it anywhere.
func names(destination string, client netip.Addr) bool {
	addr, err := netip.ParseAddr(destination)
	return err == nil && (addr.IsUnspecified() || addr.Unmap().WithZone("") == client.WithZone(""))
}

// chooseStream lets the presentation's own URL stand for its stream, when it has only one.
func chooseStream(film *index.Film, at target) (rtpfilm.Stream, *base.Response) {
	streams := rtpfilm.Streams(film)
	if !at.hasStream && len(streams) > 1 {
		return rtpfilm.Stream{}, rtsp.Text(base.StatusAggregateOperationNotAllowed, "set each track up by its own URL")
	}
	for _, stream := range streams {
		if !at.hasStream || stream.ID == at.stream {
			return stream, nil
		}
	}
	return rtpfilm.Stream{}, rtsp.Text(base.StatusNotFound, "no such track")
}

// addTrack replaces a track that is set up already.
func (s *session) addTrack(req *base.Request, offer rtsp.Transport) *base.Response {
	at := targetOf(req.URL)
	if req.URL == nil || at.path != s.path {
		return rtsp.Text(base.StatusAggregateOperationNotAllowed, "a session has one presentation")
	}
	if s.playout.Load() != nil {
		return rtsp.Text(base.StatusMethodNotValidInThisState, "the tracks are fixed by the first PLAY")
	}
	stream, refusal := chooseStream(&s.viewing.Index().Film, at)
	if refusal != nil {
		return refusal
	}
	if i := slices.IndexFunc(s.tracks, func(t *track) bool { return t.stream == stream }); i >= 0 {
		s.release(s.tracks[i])
		s.tracks = slices.Delete(s.tracks, i, i+1)
	}
	t := &track{stream: stream, url: req.URL.CloneWithoutCredentials().String(), rtp: s.streamer.numbering()}
	t.rtp.PayloadType, t.rtp.ClockRate = stream.PayloadType, stream.ClockRate
	answer, ok := s.connect(t, offer)
	if !ok {
		return rtsp.Text(base.StatusUnsupportedTransport, "the connection has no free channel")
	}
	s.tracks = append(s.tracks, t)
	s.stir()
	res := s.ok()
	res.Header["Transport"] = base.HeaderValue{answer.String()}
	return res
}
