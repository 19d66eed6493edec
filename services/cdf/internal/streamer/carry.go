package streamer

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/bluenviron/gortsplib/v5/pkg/base"

	"github.com/spancast/spancast/internal/pacer"
	"github.com/spancast/spancast/internal/rtsp"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
)

const (
	// sequenceLead is the time, beyond a state's age, for which the last CDF may have used sequence
	// numbers: a key frame's packets leave faster than the average.
	sequenceLead = 500 * time.Millisecond
	// maxSequenceJump still counts as a step forward, modulo 2¹⁶.
	maxSequenceJump = 30_000
)

// Handover is a stream that another CDF began.
type Handover struct {
	State *commonv1.StreamState
	// At is when the stream was in that state, and Start the earliest time to send a packet.
	At, Start time.Time
	// Relayed is as in Request. Local is the address to send from, if it is valid.
	Relayed string
	Local   netip.Addr
}

// Carry goes on with a stream from the last key frame before its viewer's place, under the client's
// RTSP session, with the same SSRCs and higher sequence numbers.
func (s *Streamer) Carry(ctx context.Context, title Title, h Handover) error {
	ip, err := netip.ParseAddr(h.State.GetClientIp())
	if err != nil {
		return err
	}
	url, err := base.ParseURL(h.State.GetUrl())
	if err != nil {
		return err
	}
	if !s.outletFor(h.Relayed, ip).ports[rtpPort].socket.Reaches(ip) {
		return errors.New("this CDF cannot send to the viewer's family of addresses")
	}
	ctx, cancel := context.WithTimeout(ctx, answerTimeout)
	defer cancel()
	viewing, err := title.Begin(ctx)
	if err != nil {
		return err
	}
	ss := s.newSession(client{ip, h.Local, h.Relayed}, url, title, viewing)
	ss.id, ss.bare, ss.carried = h.State.GetRtspSession(), h.State.GetBare(), true
	if err = ss.takeUp(ctx, h); err == nil && !s.sessions.start(ss) {
		err = errShutdown
	}
	if err != nil {
		ss.end(err)
		ss.close()
		return err
	}
	viewing.Follow(ss)
	ss.stir()
	return nil
}

func (s *session) takeUp(ctx context.Context, h Handover) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	var age time.Duration
	if h.State.GetPlaying() {
		age = max(time.Since(h.At), h.Start.Sub(h.At))
	}
	for _, state := range h.State.GetTracks() {
		if err := s.takeUpTrack(state, age); err != nil {
			return err
		}
		if state.GetBehindNat() && h.State.GetSource() != s.outlet.source() {
			s.unheard.Store(true)
		}
	}
	if !h.State.GetPlaying() || len(s.tracks) == 0 {
		return nil
	}
	here := s.position()
	w, err := s.permit(ctx, wish{scale: cmp.Or(h.State.GetScale(), 1), Range: rtsp.Range{End: h.State.GetStopAt().AsDuration(), HasEnd: h.State.GetStopAt() != nil}}, here)
	if err == nil {
		_, err = s.cue(ctx, w, here)
	}
	if err != nil {
		return err
	}
	time.Sleep(time.Until(h.Start))
	s.aim().start()
	return nil
}

func (s *session) takeUpTrack(state *commonv1.TrackState, age time.Duration) error {
	stream, refusal := chooseStream(&s.viewing.Index().Film, target{stream: int(state.GetId()), hasStream: true})
	if refusal != nil {
		return fmt.Errorf("the film has no track %d", state.GetId())
	}
	t := &track{stream: stream, url: state.GetUrl(), rtp: pacer.Track{
		PayloadType: stream.PayloadType, ClockRate: stream.ClockRate, SSRC: state.GetSsrc(),
		Sequence:  uint16(state.GetSequence()) + sequenceJump(state.GetPacketsPerSecond(), age),
		Timestamp: state.GetTimestamp() + uint32(int64(age.Seconds()*float64(stream.ClockRate))),
	}}
	s.connect(t, rtsp.Transport{ClientPorts: rtsp.Ports{RTP: uint16(state.GetRtpPort()), RTCP: uint16(state.GetRtcpPort())}})
	s.outlet.peers.settle(t.peer, state.GetBehindNat())
	s.tracks = append(s.tracks, t)
	return nil
}

// sequenceJump is more numbers than the last CDF can have used since its report. The client takes
// them for lost packets, whereas one that came twice would make it drop the new stream's first picture.
func sequenceJump(packetsPerSecond uint32, age time.Duration) uint16 {
	return uint16(min(float64(packetsPerSecond)*(age*3/2+sequenceLead).Seconds(), maxSequenceJump))
}
