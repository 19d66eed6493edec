package pacer

import (
	"slices"
	"time"
)

// These bound the rest of a frame, which leaves at once while a request waits for its reply.
const (
	maxFinishBytes = 512 << 10
	// maxFinishAhead is the longest that any source spreads a frame over.
	maxFinishAhead = time.Second
	maxFinishWait  = 5 * time.Millisecond
)

const (
	// Finishing may take one part in finishShare of a stream's bit rate, and run up to
	// maxFinishDebt ahead of that. Otherwise each of a flood of seeks would fetch a whole key frame.
	finishShare   = 4
	maxFinishDebt = 4 * time.Second
	leastBitRate  = 64_000
)

// Trimmer finds the ends of frames in a track whose packets have no markers.
type Trimmer interface {
	// Trim moves to the front of the next payload what it has of frames that began earlier, and
	// returns the size of that. It reports whether later payloads may have more.
	Trim(payload []byte) (kept int, more bool)
}

// PauseAtMarker is Pause, but first sends on until every track has ended its frame with a marker.
// Nothing is left out, and what follows keeps its time.
func (s *Stream) PauseAtMarker() {
	s.finish(func(p *Packet) (int, bool) {
		s.wheel.send(s, p)
		return int(p.Size), s.inFrame()
	})
}

// Abandon is Pause for a source that will not be played again. It first sends the rest of each
// frame that has begun, and nothing else. Frames end at markers, unless there is a Trimmer.
func (s *Stream) Abandon(trimmer Trimmer) {
	s.finish(func(p *Packet) (int, bool) {
		s.history = nil // the packets are no longer numbered as the source would make them again
		switch {
		case trimmer != nil:
			return s.sendTrimmed(p, trimmer)
		case s.tracks[p.Track].inFrame:
			s.wheel.send(s, p)
			return int(p.Size), s.inFrame()
		}
		s.supply.take()
		return 0, true
	})
}

func (s *Stream) sendTrimmed(p *Packet, trimmer Trimmer) (kept int, more bool) {
	t, wire := &s.tracks[p.Track], s.supply.take()
	kept, more = trimmer.Trim(wire[HeaderSize:])
	if kept > 0 {
		if s.skip == 0 {
			t.stamp(wire, &Packet{Shown: s.reached})
		}
		s.wheel.put(s, t, wire[s.skip:HeaderSize+kept])
	}
	return kept, more
}

func (s *Stream) inFrame() bool {
	return slices.ContainsFunc(s.tracks, func(t track) bool { return t.inFrame })
}

// finish pauses the stream. If that stops it inside a frame, step takes packets from the supply for
// as long as it wants more and the bounds allow. Progress does not count them.
func (s *Stream) finish(step func(*Packet) (sent int, more bool)) {
	w := s.wheel
	w.mu.Lock()
	defer w.mu.Unlock()
	playing, now := s.slot.listed(), w.now()
	s.sent = s.progress()
	s.slot.remove()
	if !playing || !s.inFrame() || s.finishPaid > now+maxFinishDebt || s.tunnel != nil && s.tunnel.Congested() {
		return
	}

	patience := time.NewTimer(maxFinishWait)
	defer patience.Stop()
	sent := 0
	for more := true; more && sent < maxFinishBytes; {
		p, err := s.supply.next(&w.batch)
		switch {
		case err != nil || p != nil && p.Due > s.sent+maxFinishAhead:
			more = false
		case p != nil:
			var size int
			size, more = step(p)
			sent += size
		default:
			w.batch.flush()
			w.mu.Unlock()
			more = s.supply.awaitChunk(patience.C)
			w.mu.Lock()
		}
	}
	if w.batch.flush(); s.tunnel != nil {
		s.tunnel.Flush()
	}
	seconds := float64(finishShare*8*sent) / float64(max(s.bitRate, leastBitRate))
	s.finishPaid = max(s.finishPaid, now) + time.Duration(seconds*float64(time.Second))
}
