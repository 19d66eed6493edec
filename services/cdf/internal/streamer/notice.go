package streamer

import (
	"cmp"
	"context"
	"errors"
	"io"
	"maps"

	"github.com/bluenviron/gortsplib/v5/pkg/base"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/spancast/spancast/internal/rtsp"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
)

// The values of Notice. RFC 2326 has no way to say these things; IPTV servers have settled on these.
const (
	endOfStream   = "2101 End-of-Stream Reached"
	startOfStream = "2104 Start-of-Stream Reached"
	readError     = "4401 Error Reading Content Data"
	scaleChanged  = "8801 Scale Changed"
)

var durationOf = durationpb.New

func (s *session) event(kind commonv1.EventKind, reason string) *commonv1.Event {
	return &commonv1.Event{Kind: kind, Position: durationOf(s.position()), Scale: s.scale(), Reason: reason}
}

func (s *session) report(kind commonv1.EventKind, reason string) {
	s.viewing.Report(s.event(kind, reason))
}

// scale is zero while the stream stands still.
func (s *session) scale() float64 {
	if p := s.playout.Load(); p == nil || !p.is(playing) {
		return 0
	}
	return s.course.Scale
}

// announce sends a notice on the connection that last spoke of the session.
func (s *session) announce(notice string, more base.Header) {
	header := base.Header{"Notice": {notice}}
	maps.Copy(header, more)
	s.notify(base.Announce, header)
}

func (s *session) notify(method base.Method, more base.Header) {
	header := base.Header{"Session": {s.id}, "Range": {rtsp.Range{Start: s.position(), HasStart: true}.String()}}
	maps.Copy(header, more)
	if c := s.streamer.sessions.controlOf(s); c != nil {
		c.Notify(&base.Request{Method: method, URL: s.url, Header: header})
	}
}

// Redirect implements Live.
func (s *session) Redirect(location string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ctx.Err() == nil {
		s.redirect(cmp.Or(location, s.url.String()))
	}
}

func (s *session) redirect(location string) {
	s.notify(rtsp.Redirect, base.Header{"Location": {location}})
}

// arrive acts on a stream that has sent its last packet, and reports whether finish is to follow.
func (s *session) arrive() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	p := s.playout.Load()
	err := p.drain()
	if errors.Is(err, io.EOF) && s.course.forced {
		err = s.dropToNormalSpeed()
	}
	switch {
	case err == nil || s.ctx.Err() != nil:
		return false
	case !errors.Is(err, io.EOF):
		s.log.Warn("an RTSP stream was cut short", "error", err)
		s.report(commonv1.EventKind_EVENT_KIND_END_OF_STREAM, "the film could not be read")
		return true
	case s.course.Scale < 0:
		p.pause()
		s.report(commonv1.EventKind_EVENT_KIND_START_OF_STREAM, "")
		s.announce(startOfStream, nil)
		return false
	}
	s.report(commonv1.EventKind_EVENT_KIND_END_OF_STREAM, "")
	return true
}

// finish tells the client of the end, unless a request has overtaken it.
func (s *session) finish() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if p := s.playout.Load(); p.is(draining) {
		if errors.Is(p.stream.Err(), io.EOF) && !s.course.forced {
			s.announce(endOfStream, nil)
		} else {
			s.announce(readError, nil)
		}
		p.stop()
	}
}

// dropToNormalSpeed plays on from the restriction that fast forward or rewind has reached (7.2.2.5).
func (s *session) dropToNormalSpeed() error {
	ctx, cancel := context.WithTimeout(s.ctx, answerTimeout)
	defer cancel()
	w := wish{Range: s.course.stopAt, scale: s.course.Scale}.atNormalSpeed("a restricted part of the film begins")
	w.Start = s.noteProgress()
	e, err := s.enter(ctx, w, w.Start)
	if err != nil {
		return err
	}
	position, err := s.seek(ctx, w, e)
	if err != nil {
		return err
	}
	how := base.Header{}
	s.describePlay(how, position)
	s.announce(scaleChanged, how)
	s.playout.Load().start()
	s.report(commonv1.EventKind_EVENT_KIND_SCALE_FORCED, w.limited)
	return nil
}
