package streamer

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/bluenviron/gortsplib/v5/pkg/base"

	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/media/rtpfilm"
	"github.com/spancast/spancast/internal/rtsp"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
)

// rounding is how far a client may be off when it sends the film's duration back.
const rounding = time.Millisecond

var errOutOfRange = errors.New("the range is outside what is left of the film")

// wish is what a PLAY asks for.
type wish struct {
	rtsp.Range
	scale float64
	// limited says how the wish has been cut down, if it has.
	limited string
}

// endsBefore reports whether the wish ends before a position, in its own direction.
func (w wish) endsBefore(position time.Duration) bool {
	return w.HasEnd && (w.scale > 0 && w.End < position || w.scale < 0 && w.End > position)
}

func (s *session) pause() *base.Response {
	s.commands++
	if p := s.playout.Load(); p != nil && rtpfilm.MarksFrames(&s.viewing.Index().Film) {
		p.pauseAtMarker()
	} else if p != nil {
		p.pause()
	}
	s.report(commonv1.EventKind_EVENT_KIND_PAUSE, "")
	s.stir()
	res := s.ok()
	res.Header["Range"] = base.HeaderValue{rtsp.Range{Start: s.position(), HasStart: true}.String()}
	return res
}

// play takes effect at once, as clients expect, and is not queued as RFC 2326 §10.5 has it.
func (s *session) play(c *rtsp.Conn, req *base.Request) *base.Response {
	if len(s.tracks) == 0 {
		return rtsp.Text(base.StatusMethodNotValidInThisState, "no track is set up")
	}
	ctx, cancel := context.WithTimeout(s.ctx, answerTimeout)
	defer cancel()
	defer context.AfterFunc(c.Context(), cancel)()
	before, position := s.noteProgress(), time.Duration(0)
	w, err := wishOf(req, s.viewing.Index().Film.Duration)
	if err == nil {
		w, err = s.permit(ctx, w, before)
	}
	if err == nil {
		position, err = s.cue(ctx, w, before)
	}
	if err != nil {
		return s.refusePlay(c, err)
	}

	event := s.event(commonv1.EventKind_EVENT_KIND_PLAY, w.limited)
	if event.Position, event.Scale = durationOf(position), s.course.Scale; w.HasStart && w.Start != before {
		event.Kind, event.PreviousPosition = commonv1.EventKind_EVENT_KIND_SEEK, durationOf(before)
	}
	s.viewing.Report(event)
	s.startAfterReply(c)
	res := s.ok()
	s.describePlay(res.Header, position)
	if req.Header["Scale"] == nil {
		delete(res.Header, "Scale")
	}
	return res
}

func (s *session) refusePlay(c *rtsp.Conn, err error) *base.Response {
	switch {
	case s.ctx.Err() != nil:
		return noSession()
	case errors.Is(err, rtsp.ErrRangeUnit): // RFC 2326 §12.29
		return rtsp.Text(base.StatusNotImplemented, err.Error())
	case errors.Is(err, rtsp.ErrRange), errors.Is(err, errOutOfRange):
		return rtsp.Text(base.StatusInvalidRange, err.Error())
	case errors.Is(err, rtsp.ErrScale):
		return rtsp.Text(base.StatusBadRequest, err.Error())
	case fault.Of(err) == fault.Forbidden:
		s.report(commonv1.EventKind_EVENT_KIND_REFUSED, err.Error())
	}
	return s.streamer.refuse(c, err)
}

// wishOf drops an end that is the film's own.
func wishOf(req *base.Request, duration time.Duration) (w wish, err error) {
	w.scale = 1
	if text := header(req, "Scale"); text != "" {
		if w.scale, err = rtsp.ParseScale(text); err != nil {
			return w, err
		}
	}
	if text := header(req, "Range"); text != "" {
		w.Range, err = rtsp.ParseRange(text)
	}
	w.HasEnd = w.HasEnd && w.End < duration-rounding
	switch {
	case err != nil:
	case w.Start > duration+rounding:
		err = errOutOfRange
	case w.HasStart && w.endsBefore(w.Start):
		err = rtsp.ErrRange
	}
	return w, err
}

// startAfterReply keeps RTP behind the reply that tells the client how to read it.
func (s *session) startAfterReply(c *rtsp.Conn) {
	p, command := s.aim(), s.commands
	c.AfterReply(func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		if s.commands == command {
			p.start()
			s.stir()
		}
	})
}

// aim points a cued stream at the client's ports.
func (s *session) aim() *playout {
	p := s.playout.Load()
	for i, t := range p.tracks {
		if t.peer != nil {
			s.outlet.peers.play(t.peer, p.stream, i, time.Now())
		}
	}
	return p
}

// describePlay tells the client how to read a stream that is cued at a position.
func (s *session) describePlay(into base.Header, position time.Duration) {
	// The film's own end is left open. GStreamer shows nothing past a stated end, and the pictures
	// of a TS are shown up to a second after they are sent.
	granted := rtsp.Range{Start: position, HasStart: true, End: s.course.stopAt.End, HasEnd: s.course.stopAt.HasEnd}
	if (wish{Range: granted, scale: s.course.Scale}).endsBefore(position) {
		granted.End = position
	}
	into["Range"], into["Scale"] = base.HeaderValue{granted.String()}, base.HeaderValue{rtsp.FormatScale(s.course.Scale)}
	if s.bare {
		return
	}
	// Each track's next packet, and its timestamp for the start of the Range (RFC 2326 §12.33). For
	// the lead track that is the packet's own; the others are in step with it.
	p := s.playout.Load()
	entries := make([]string, len(p.tracks))
	for i, r := range p.stream.ReportsAt(s.course.instant(&s.viewing.Index().Film, position)) {
		entries[i] = fmt.Sprintf("url=%s;seq=%d;rtptime=%d", p.tracks[i].url, r.Sequence, r.Timestamp)
	}
	into["RTP-Info"] = base.HeaderValue{strings.Join(entries, ",")}
}
