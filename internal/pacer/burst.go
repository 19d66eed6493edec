package pacer

import "time"

const (
	// lateAfter is when a burst counts as late.
	lateAfter = 10 * time.Millisecond
	// maxLag is the longest delay that a stream makes up for. After a longer stall its clock is
	// put back, and it goes on at its normal rate.
	maxLag = 200 * time.Millisecond
)

// serve sends the next burst of s if it is due, and schedules the one after.
func (w *wheel) serve(s *Stream, now time.Duration) {
	p, err := s.supply.next(&w.batch)
	if p == nil {
		w.runDry(s, now, err)
		return
	}
	start := p.Due
	lag := now - (s.origin + start)
	switch {
	case lag < -w.tick:
		w.schedule(s, s.origin+start)
		return
	case s.tunnel != nil && s.tunnel.Congested():
		s.origin = now + w.burst - start
		w.schedule(s, now+w.burst)
		return
	case lag > maxLag:
		s.origin += lag
	}
	w.batch.stats.Bursts++
	if lag > lateAfter {
		w.batch.stats.LateBursts++
	}

	end := start
	for ; p != nil && p.Due < start+w.burst; p, err = s.supply.next(&w.batch) {
		if p.StartsRun && p.Due >= start+w.burst/2 {
			break
		}
		w.send(s, p)
		end = p.Due
	}
	if s.sent = max(s.sent, end); s.tunnel != nil {
		s.tunnel.Flush()
	}
	if p == nil {
		w.runDry(s, w.soonest(end-start), err)
		return
	}
	gain := min(s.lead, (p.Due-start)/2)
	s.origin, s.lead = s.origin-gain, s.lead-gain
	w.schedule(s, max(s.origin+p.Due, w.soonest(p.Due-start-gain)))
}

// soonest returns when a burst may follow one that held this much media. A stream that is behind
// thus gains about a quarter of each burst, in place of sending all that it owes.
func (w *wheel) soonest(media time.Duration) time.Duration {
	return time.Duration(w.current)*w.tick + (media * 3 / 4).Truncate(w.tick)
}

// runDry ends a stream whose source has ended, and has one whose source is behind tried again.
func (w *wheel) runDry(s *Stream, retry time.Duration, err error) {
	if err == nil {
		w.schedule(s, retry)
		return
	}
	s.err = err
	signal(s.ended)
}

func (w *wheel) send(s *Stream, p *Packet) {
	t, wire := &s.tracks[p.Track], s.supply.take()[s.skip:]
	t.Sequence++
	t.inFrame, s.reached = !p.Marker, max(s.reached, p.Due, p.Shown)
	w.put(s, t, wire)
}

func (w *wheel) put(s *Stream, t *track, wire []byte) {
	if s.tunnel == nil {
		w.batch.add(s.socket, t, wire)
		return
	}
	s.tunnel.QueueFrame(t.Channel, wire)
	w.batch.countSent(t, 1, len(wire))
}
