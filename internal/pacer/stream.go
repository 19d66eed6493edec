package pacer

import (
	"context"
	"net/netip"
	"time"
)

// Tunnel carries packets inside a connection. None of its methods may wait.
type Tunnel interface {
	// Congested holds the stream back, with no loss, for as long as it is true.
	Congested() bool
	// QueueFrame must copy the packet.
	QueueFrame(channel uint8, packet []byte)
	// Flush follows each burst.
	Flush()
}

// StreamConfig says what a stream sends and where. It needs a Socket or a Tunnel.
type StreamConfig struct {
	Tracks []Track
	// BitRate, in bit/s, sizes the read-ahead, and bounds what finishing frames may add.
	BitRate int64
	Socket  *Socket
	Sender  Sender
	Tunnel  Tunnel
	// Bare sends the payloads with no RTP header.
	Bare bool
	// Ended, which needs a buffer, is signalled when the last packet of a source has left.
	// The signal can be stale by the time it is read: ask Err.
	Ended chan<- struct{}
}

// Stream is the tracks of one session on one clock. The clock stands still in a pause, and goes on
// from where it was when the source changes.
//
// Load, Cue, Start, PauseAtMarker, Abandon and Close must not overlap. Any goroutine may call the
// other methods.
type Stream struct {
	wheel  *wheel
	socket *Socket
	tunnel Tunnel
	skip   int // of each packet: its header in a bare stream

	// The wheel's lock guards these.
	slot    link // in a list of the wheel exactly while the stream plays
	supply  supply
	tracks  []track
	origin  time.Duration // the wheel's time at zero on the source's axis
	reached time.Duration // the latest time of any packet sent, on the source's axis
	sent    time.Duration // when the last packet sent was due, or how far a pause found the stream
	lead    time.Duration // what the stream has yet to gain on its clock
	history *history
	err     error // why the source ended, once all its packets are sent

	ctx     context.Context
	sender  Sender
	repairs []repairing // by track; nil when nothing is repaired
	ended   chan<- struct{}
	chunks  []Chunk
	blocks  *blockPool
	fresh   bool          // the source has not been cued
	cued    time.Duration // when the next packet is due, as Cue found it
	bitRate int64
	// finishPaid is when the stream will have earned what it has sent to finish frames.
	finishPaid time.Duration
}

// NewStream returns a stream with no source. It cannot be started once ctx has ended, and must be
// closed even then.
func (p *Pacer) NewStream(ctx context.Context, cfg StreamConfig) *Stream {
	s := &Stream{
		wheel:   p.leastLoaded(),
		socket:  cfg.Socket,
		tunnel:  cfg.Tunnel,
		supply:  supply{stop: func() {}},
		tracks:  make([]track, len(cfg.Tracks)),
		reached: -seekGap,
		ctx:     ctx,
		bitRate: cfg.BitRate,
		sender:  cfg.Sender,
		ended:   cfg.Ended,
		blocks:  &p.blocks,
		chunks:  make([]Chunk, chunksFor(cfg.BitRate)),
	}
	s.slot.stream = s
	s.wheel.streams.Add(1)
	if cfg.Bare {
		s.skip = HeaderSize
	}
	for i, t := range cfg.Tracks {
		if s.tracks[i].Track = t; t.Repair != (Repair{}) && s.repairs == nil {
			s.repairs = make([]repairing, len(cfg.Tracks))
		}
		if s.socket != nil {
			s.tracks[i].route = s.socket.route(s.sender, t.To)
			s.tracks[i].segmented = p.gso && s.socket.gso
		}
	}
	for i := range s.chunks {
		b := s.blocks.get()
		s.chunks[i] = Chunk{memory: b.bytes(), block: b}
	}
	return s
}

// Load pauses the stream, waits for its source to stop, and starts to read a new one.
func (s *Stream) Load(open Opener) {
	s.Pause()
	s.supply.stop()
	r := refiller{open: open, reached: s.reached, bare: s.skip > 0}
	if s.repairs != nil {
		r.history = newHistory(len(s.chunks))
	}
	for i := range s.tracks {
		r.tracks = append(r.tracks, s.tracks[i].Track)
	}
	s.wheel.mu.Lock()
	defer s.wheel.mu.Unlock()
	s.supply, s.history, s.fresh, s.lead = r.start(s.ctx, s.chunks), r.history, true, 0
	for i := range s.tracks {
		s.tracks[i].inFrame = false
	}
}

// Cue pauses a loaded stream and waits until its next packet is at hand. It returns the Shown of
// the next packet of the lead track, or the source's error when no packet is left. Started then,
// the stream ends at once.
func (s *Stream) Cue(ctx context.Context, lead int) (time.Duration, error) {
	s.Pause()
	first, ofLead, err := s.supply.await(ctx, lead)
	w := s.wheel
	w.mu.Lock()
	defer w.mu.Unlock()
	s.cued, s.err = s.reached, nil
	if err != nil {
		return 0, err
	}
	s.cued = first.Due
	if s.fresh {
		for i := range s.tracks {
			s.tracks[i].rebase(s.reached, first)
		}
		s.origin, s.reached, s.sent, s.fresh = w.now()-first.Due, first.Due, first.Due, false
	}
	return ofLead.Shown, nil
}

// Start plays a stream that has been cued since it last played. A packet is never sent before the
// time it had, so pausing and starting cannot speed a stream up.
func (s *Stream) Start() {
	w := s.wheel
	w.mu.Lock()
	defer w.mu.Unlock()
	if s.ctx.Err() == nil && !s.slot.listed() {
		s.origin = max(s.origin, w.now()-s.cued)
		w.serveAtOnce(s)
	}
}

// Hurry has the stream go at twice its rate, until it is ahead by lead or its source is changed.
func (s *Stream) Hurry(lead time.Duration) {
	s.wheel.mu.Lock()
	defer s.wheel.mu.Unlock()
	s.lead = lead
}

// Progress returns how far the stream has come, on the axis of Packet.Due. It reports false until
// Cue has found a packet of the source.
func (s *Stream) Progress() (time.Duration, bool) {
	s.wheel.mu.Lock()
	defer s.wheel.mu.Unlock()
	return s.progress(), !s.fresh
}

// progress moves on between packets, but never past one that has yet to leave.
func (s *Stream) progress() time.Duration {
	if !s.slot.listed() || len(s.supply.unsent) == 0 {
		return s.sent
	}
	return max(s.sent, min(s.wheel.now()-s.origin, s.supply.unsent[0].Due))
}

// Pause stops the stream. No packet leaves after it returns.
func (s *Stream) Pause() {
	s.wheel.mu.Lock()
	defer s.wheel.mu.Unlock()
	s.sent = s.progress()
	s.slot.remove()
}

// Err returns the error of a source that has been played out, until the next Cue.
func (s *Stream) Err() error {
	s.wheel.mu.Lock()
	defer s.wheel.mu.Unlock()
	return s.err
}

// Redirect changes where a track's packets go on the Socket.
func (s *Stream) Redirect(track int, to netip.AddrPort) {
	route := s.socket.route(s.sender, to)
	s.wheel.mu.Lock()
	defer s.wheel.mu.Unlock()
	s.tracks[track].route = route
}

// ReportsAt returns each track's state, with the timestamp of an instant on the source's axis.
func (s *Stream) ReportsAt(at time.Duration) []Report {
	s.wheel.mu.Lock()
	defer s.wheel.mu.Unlock()
	return s.reports(at)
}

// Reports returns the present time, and each track's state with the timestamp of that time.
// The time never steps, whatever is done to the system's clock.
func (s *Stream) Reports() (time.Time, []Report) {
	w := s.wheel
	w.mu.Lock()
	defer w.mu.Unlock()
	now := w.now()
	at := s.reached
	if s.slot.listed() || s.err != nil {
		at = now - s.origin
	}
	return w.epoch.Add(now), s.reports(at)
}

func (s *Stream) reports(at time.Duration) []Report {
	reports := make([]Report, len(s.tracks))
	for i := range s.tracks {
		reports[i] = s.tracks[i].report(at)
	}
	return reports
}

// Close stops the stream, waits for its source to stop, and returns the count of bytes sent.
// It must be called exactly once.
func (s *Stream) Close() (sent int64) {
	s.Pause()
	s.supply.stop()
	for i := range s.chunks {
		s.blocks.put(s.chunks[i].block)
	}
	s.wheel.streams.Add(-1)
	for i := range s.tracks {
		sent += s.tracks[i].bytes
	}
	return sent
}
