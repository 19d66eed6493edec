package streamer

import (
	"bytes"
	"context"
	"errors"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/bluenviron/gortsplib/v5/pkg/base"

	"github.com/spancast/spancast/internal/config"
	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/media/index"
	"github.com/spancast/spancast/internal/media/rtpfilm"
	"github.com/spancast/spancast/internal/rtsp"
	"github.com/spancast/spancast/internal/viewerpath"
)

const (
	// answerTimeout bounds a request's wait for a film that must come from another node.
	answerTimeout = 20 * time.Second
	// Each PLAY and PAUSE is reported to the whole control plane, so a session's are limited.
	commandsPerSecond, commandBurst = 50, 500
)

var errTooFast = fault.New(fault.Busy, "a session may send PLAY and PAUSE %d times a second", commandsPerSecond)

// ServeRTSP answers one request.
func (s *Streamer) ServeRTSP(c *rtsp.Conn, req *base.Request) *base.Response {
	if required := req.Header["Require"]; required != nil {
		return &base.Response{StatusCode: base.StatusOptionNotSupported, Header: base.Header{"Unsupported": required}}
	}
	var ss *session
	if id, _, _ := strings.Cut(header(req, "Session"), ";"); id != "" {
		if ss = s.sessions.use(strings.TrimSpace(id), c); ss == nil && req.Method != base.Describe {
			return noSession()
		}
	}
	switch req.Method {
	case base.Options, base.GetParameter, base.SetParameter:
		if req.Method == base.GetParameter && ss != nil && hasText(req.Body) {
			return ss.locked(func() *base.Response { return ss.parameters(string(req.Body)) })
		}
		return s.keepAlive(c, req, ss)
	case base.Describe:
		return s.describe(c, req)
	case base.Setup:
		return s.setup(c, req, ss)
	case base.Play, base.Pause, base.Teardown:
		return control(c, req, ss)
	case base.Announce, base.Record, rtsp.Redirect:
		return &base.Response{StatusCode: base.StatusMethodNotAllowed, Header: base.Header{"Allow": {rtsp.PlaybackMethods}}}
	default:
		return &base.Response{StatusCode: base.StatusNotImplemented, Header: base.Header{"Public": {rtsp.PlaybackMethods}}}
	}
}

func header(req *base.Request, name string) string {
	if values := req.Header[name]; len(values) > 0 {
		return values[0]
	}
	return ""
}

func hasText(body []byte) bool { return len(bytes.TrimSpace(body)) > 0 }

func (s *Streamer) keepAlive(c *rtsp.Conn, req *base.Request, ss *session) *base.Response {
	res := &base.Response{StatusCode: base.StatusOK, Header: base.Header{}}
	if ss != nil {
		if res = ss.ok(); ss.unheard.Swap(false) {
			c.AfterReply(func() { ss.Redirect("") })
		}
	} else {
		s.sessions.touchLastOf(c)
	}
	if req.Method == base.Options {
		res.Header["Public"] = base.HeaderValue{rtsp.PlaybackMethods}
	} else if hasText(req.Body) {
		res.StatusCode = base.StatusParameterNotUnderstood
	}
	return res
}

// control goes by the session alone. A client may name the URL it had before a redirect.
func control(c *rtsp.Conn, req *base.Request, ss *session) *base.Response {
	if ss == nil {
		return noSession()
	}
	if req.Method == base.Teardown {
		return ss.teardown(c)
	}
	return ss.locked(func() *base.Response {
		switch {
		case targetOf(req.URL).hasStream && len(ss.tracks) > 1:
			return rtsp.Text(base.StatusOnlyAggregateOperationAllowed, "the tracks of a session play together")
		case !ss.allowance.Allow():
			return rtsp.Refusal(errTooFast)
		case req.Method == base.Pause:
			return ss.pause()
		default:
			return ss.play(c, req)
		}
	})
}

// teardown answers once the session is closed, so the client may count on its place being free.
func (s *session) teardown(c *rtsp.Conn) *base.Response {
	s.end(errTeardown)
	select {
	case <-s.closed:
	case <-c.Context().Done():
	case <-time.After(answerTimeout): // a read hangs, but RTP has stopped
	}
	return &base.Response{StatusCode: base.StatusOK}
}

func (s *Streamer) describe(c *rtsp.Conn, req *base.Request) *base.Response {
	ctx, cancel := context.WithTimeout(c.Context(), answerTimeout)
	defer cancel()
	title, film, err := s.find(ctx, c, req)
	if err != nil {
		return s.turnAway(c, req, err)
	}
	about := rtpfilm.About{Name: title.Name(), Modified: title.Modified(), Server: c.LocalAddr().Addr()}
	// GStreamer sends NACKs only under RTP/AVPF, which older clients cannot read. So unless the
	// service insists, others are offered repairs under RTP/AVP.
	if setting := title.QoS().Retransmission; setting != config.Off {
		about.Repairs, about.Feedback = true, setting == config.On || strings.HasPrefix(header(req, "User-Agent"), "GStreamer")
	}
	sdp, err := rtpfilm.Describe(film, about)
	if err != nil {
		return s.refuse(c, err)
	}
	server := url.URL{Scheme: req.URL.Scheme, Host: req.URL.Host}
	return &base.Response{StatusCode: base.StatusOK, Body: sdp, Header: base.Header{
		"Content-Type":  {"application/sdp"},
		"Content-Base":  {server.String() + targetOf(req.URL).path + "/"},
		"Last-Modified": {title.Modified().UTC().Format(http.TimeFormat)},
	}}
}

func (s *Streamer) find(ctx context.Context, c *rtsp.Conn, req *base.Request) (Title, *index.Film, error) {
	if req.URL == nil {
		return nil, nil, fault.New(fault.BadField, "%s needs a URL", req.Method)
	}
	at := targetOf(req.URL)
	title, err := s.library.Find(ctx, Request{at.host, at.path, c.RemoteAddr().Addr(), c.Relayed().Name, c.Secure()})
	if err != nil {
		return nil, nil, err
	}
	film, err := title.Describe(ctx)
	if err == nil && len(rtpfilm.Streams(&film)) == 0 {
		err = fault.New(fault.NotStreamable, "the film has no track that RTP can carry")
	}
	return title, &film, err
}

// turnAway redirects a request for a presentation that is elsewhere now, and refuses any other.
func (s *Streamer) turnAway(c *rtsp.Conn, req *base.Request, err error) *base.Response {
	moved, ok := errors.AsType[*viewerpath.Moved](err)
	if !ok || moved.Address() == "" {
		return s.refuse(c, err)
	}
	there := req.URL.CloneWithoutCredentials()
	there.Host = moved.Address()
	c.CloseAfterReply()
	return &base.Response{StatusCode: base.StatusFound, Header: base.Header{"Location": {there.String()}}}
}

// refuse logs the detail of an internal error, which the client is not told.
func (s *Streamer) refuse(c *rtsp.Conn, err error) *base.Response {
	if fault.Of(err) == fault.Internal {
		s.log.Error("cannot answer an RTSP request", "client", c.RemoteAddr().Addr(), "error", err)
	}
	return rtsp.Refusal(err)
}
