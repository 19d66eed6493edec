package streamer

import (
	"time"

	"github.com/spancast/spancast/internal/pacer"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	"github.com/spancast/spancast/services/cdf/internal/restrict"
)

const (
	// progressEvery is how much of a film a viewer may see again after a takeover, besides the way
	// back to a key frame.
	progressEvery = 500 * time.Millisecond
	// usualPacket is the size by which a bit rate gives a rate of packets.
	usualPacket = 1316 * 8
	// leastPacketRate is above that of any sound track.
	leastPacketRate = 50
)

// carriable reports whether another CDF could go on with the stream unnoticed: neither its media nor
// its control has a connection from the client to this one.
func (s *session) carriable() bool { return s.tunnel == nil && s.relayed != "" }

// stir has the session's progress told soon.
func (s *session) stir() {
	select {
	case s.stirred <- struct{}{}:
	default:
	}
}

// tellProgress returns when to do so again, or nil while the stream stands still.
func (s *session) tellProgress() <-chan time.Time {
	if !s.viewing.Followed() {
		return nil
	}
	if !s.mu.TryLock() { // a request has it, and may be waiting for a disk
		return time.After(progressEvery / 50)
	}
	defer s.mu.Unlock()
	if s.viewing.Progress(s.snapshot()); s.scale() == 0 {
		return nil
	}
	return time.After(progressEvery)
}

// Snapshot implements Live.
func (s *session) Snapshot() (restrict.Place, *commonv1.StreamState) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.snapshot()
}

func (s *session) snapshot() (restrict.Place, *commonv1.StreamState) {
	if s.ctx.Err() != nil { // close has the last word
		return s.viewing.Policy().Place(), nil
	}
	if s.noteProgress(); !s.carriable() {
		return s.viewing.Policy().Place(), nil
	}
	state := &commonv1.StreamState{
		RtspSession: s.id, StreamId: s.viewing.ID(), Url: s.url.String(), ClientIp: s.client.String(), Bare: s.bare,
		Scale: s.course.Scale, Source: s.outlet.source(),
	}
	if s.course.stopAt.HasEnd {
		state.StopAt = durationOf(s.course.stopAt.End)
	}
	now, reports := time.Now(), make([]pacer.Report, len(s.tracks))
	for i, t := range s.tracks {
		reports[i] = pacer.Report{Sequence: t.rtp.Sequence, Timestamp: t.rtp.Timestamp}
	}
	if p := s.playout.Load(); p != nil {
		_, reports = p.stream.Reports()
		state.Playing = p.is(playing) || p.is(draining)
	}
	for i, t := range s.tracks {
		usual := int64(leastPacketRate)
		if t.stream.Video {
			usual = max(usual, s.viewing.Index().Film.BitRate/usualPacket)
		}
		track := &commonv1.TrackState{
			Id: int32(t.stream.ID), Url: t.url, Ssrc: t.rtp.SSRC, Sequence: uint32(reports[i].Sequence), Timestamp: reports[i].Timestamp,
			PacketsPerSecond: max(uint32(usual), t.meter.read(now, reports[i].Packets)),
		}
		s.outlet.peers.describe(t.peer, track)
		state.Tracks = append(state.Tracks, track)
	}
	return s.viewing.Policy().Place(), state
}

// meter measures a track's packets a second. It follows a rise at once, and a fall slowly.
type meter struct {
	at            time.Time
	packets, rate uint32
}

func (m *meter) read(now time.Time, packets uint32) uint32 {
	if elapsed := now.Sub(m.at); elapsed >= progressEvery/2 {
		m.rate = max(m.rate*3/4, uint32(float64(packets-m.packets)/elapsed.Seconds()))
		m.at, m.packets = now, packets
	}
	return m.rate
}
