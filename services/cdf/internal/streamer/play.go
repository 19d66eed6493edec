package streamer

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/bluenviron/gortsplib/v5/pkg/base"

	"github.com/spancast/spancast/internal/media/rtpfilm"
	"github.com/spancast/spancast/internal/pacer"
	"github.com/spancast/spancast/internal/rtsp"
)

// rounding is how far a client may be off when it sends the film's duration back.
const rounding = time.Millisecond

var errOutOfRange = errors.New("the range is outside what is left of the film")

func (s *session) pause() *base.Response {
	s.commands++
	if p := s.playout.Load(); p != nil {
		p.pause()
	}
	return s.ok()
}

// play takes effect at once, as clients expect, and is not queued as RFC 2326 §10.5 has it.
func (s *session) play(c *rtsp.Conn, req *base.Request) *base.Response {
	film := &s.viewing.Index().Film
	want, err := wantedRange(req, film.Duration)
	var position time.Duration
	if err == nil {
		if len(s.tracks) == 0 {
			return rtsp.Text(base.StatusMethodNotValidInThisState, "no track is set up")
		}
		ctx, cancel := context.WithTimeout(s.ctx, answerTimeout)
		defer cancel()
		defer context.AfterFunc(c.Context(), cancel)()
		position, err = s.cue(ctx, want)
	}
	switch {
	case s.ctx.Err() != nil:
		return noSession()
	case errors.Is(err, rtsp.ErrRangeUnit): // RFC 2326 §12.29
		return rtsp.Text(base.StatusNotImplemented, err.Error())
	case errors.Is(err, rtsp.ErrRange), errors.Is(err, errOutOfRange):
		return rtsp.Text(base.StatusInvalidRange, err.Error())
	case err != nil:
		return s.streamer.refuse(c, err)
	}

	p := s.playout.Load()
	s.startAfterReply(c, p)
	// The film's own end is left open. GStreamer shows nothing past a stated end, and the pictures
	// of a TS are shown up to a second after they are sent.
	granted := rtsp.Range{Start: position, HasStart: true, End: max(s.stopAt.End, position), HasEnd: s.stopAt.HasEnd}
	res := s.ok()
	res.Header["Range"] = base.HeaderValue{granted.String()}
	res.Header["RTP-Info"] = base.HeaderValue{rtpInfo(p, film.Start+position)}
	if req.Header["Scale"] != nil {
		res.Header["Scale"] = base.HeaderValue{"1"}
	}
	return res
}

// wantedRange drops an end that is the film's own.
func wantedRange(req *base.Request, duration time.Duration) (rtsp.Range, error) {
	text := header(req, "Range")
	if text == "" {
		return rtsp.Range{}, nil
	}
	want, err := rtsp.ParseRange(text)
	if err == nil && want.Start > duration+rounding {
		err = errOutOfRange
	}
	want.HasEnd = want.HasEnd && want.End < duration-rounding
	return want, err
}

// cue leaves the stream paused before the first packet of want, and returns its position.
func (s *session) cue(ctx context.Context, want rtsp.Range) (time.Duration, error) {
	p := s.playout.Load()
	if want.HasStart || p == nil {
		return s.seek(ctx, want)
	}
	s.commands++
	was := p.pause()
	position, err := s.cueNext(ctx, p)
	switch over := errors.Is(err, io.EOF); {
	case over && s.stopAt.HasEnd:
		want.Start = s.stopAt.End
	case over && was == finished:
		want.Start = 0 // only a pause keeps the place at the end (RFC 2326 §10.5)
	case over:
		return s.viewing.Index().Film.Duration, nil
	case err == nil && want.HasEnd && want.End != s.stopAt.End:
		want.Start = position
	default:
		return position, err
	}
	if want.HasEnd && want.End < want.Start {
		if was != paused {
			p.start()
		}
		return 0, errOutOfRange
	}
	return s.seek(ctx, want)
}

// cueNext returns the position of the next packet.
func (s *session) cueNext(ctx context.Context, p *playout) (time.Duration, error) {
	film := &s.viewing.Index().Film
	shown, err := p.stream.Cue(ctx, p.lead())
	return min(max(shown-film.Start, 0), film.Duration), err
}

// seek loads the film from the key frame at or before want.Start. What is playing goes on until
// that is found.
func (s *session) seek(ctx context.Context, want rtsp.Range) (time.Duration, error) {
	x := s.viewing.Index()
	indexBytes, _ := s.viewing.Readers(ctx)
	unit, position, err := x.Seek(indexBytes, want.Start)
	if err != nil {
		return 0, fmt.Errorf("seek to %v: %w", want.Start, err)
	}
	p := s.playout.Load()
	if p == nil {
		p = s.newPlayout()
		s.playout.Store(p)
	}
	cut := rtpfilm.Cut{Unit: unit, End: want.End, HasEnd: want.HasEnd}
	for _, t := range p.tracks {
		cut.Streams = append(cut.Streams, t.stream)
	}
	s.commands++
	s.stopAt = rtsp.Range{}
	if want.HasEnd {
		s.stopAt = want
	}
	p.pause()
	p.stream.Load(func(ctx context.Context) pacer.Source {
		indexBytes, media := s.viewing.Readers(ctx)
		return rtpfilm.Open(x, indexBytes, media, cut)
	})
	if _, err := s.cueNext(ctx, p); err != nil && !errors.Is(err, io.EOF) {
		return 0, err
	}
	return min(position, x.Film.Duration), nil
}

// startAfterReply keeps RTP behind the reply that tells the client how to read it.
func (s *session) startAfterReply(c *rtsp.Conn, p *playout) {
	for i, t := range p.tracks {
		if t.peer != nil {
			s.streamer.peers.play(t.peer, p.stream, i, time.Now())
		}
	}
	command := s.commands
	c.AfterReply(func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		if s.commands == command {
			p.start()
		}
	})
}

// rtpInfo gives each track's next packet, and its timestamp for the start of the Range
// (RFC 2326 §12.33). For the lead track that is the packet's own; the others are in step with it.
func rtpInfo(p *playout, start time.Duration) string {
	entries := make([]string, len(p.tracks))
	for i, r := range p.stream.ReportsAt(start) {
		entries[i] = fmt.Sprintf("url=%s;seq=%d;rtptime=%d", p.tracks[i].url, r.Sequence, r.Timestamp)
	}
	return strings.Join(entries, ",")
}
