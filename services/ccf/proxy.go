package ccf

import (
	"context"
	"io"
	"net/url"
	"sync/atomic"
	"time"

	"github.com/bluenviron/gortsplib/v5/pkg/base"
	"github.com/dustin/go-humanize/english"

	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/rpc"
	"github.com/spancast/spancast/internal/rtsp"
	"github.com/spancast/spancast/internal/viewerpath"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	ypv1 "github.com/spancast/spancast/pkg/api/yp/v1"
)

const (
	// reportWait is how long the report of a new or modified session may take to arrive. The viewer can be faster.
	reportWait = 500 * time.Millisecond
	poll       = 2 * time.Millisecond
)

var errEnded = fault.New(fault.UnknownSession, "this session has ended, or is not of this cluster; ask the IPTV platform for another")

// proxy is Xc' (7.4.1): it checks a viewer's RTSP requests, and passes them to the session's CDF.
// Restrictions depend on the position, so the CDF applies those on both control paths.
type proxy struct {
	*controller
	relays atomic.Int64
}

// ServeRTSP implements rtsp.Handler.
func (p *proxy) ServeRTSP(c *rtsp.Conn, req *base.Request) *base.Response {
	id := c.Relaying()
	if req.URL != nil {
		id = viewerpath.SessionIn((*url.URL)(req.URL).EscapedPath())
	}
	if id == "" && req.Method == base.Options {
		return &base.Response{StatusCode: base.StatusOK, Header: base.Header{"Public": {rtsp.PlaybackMethods}}}
	}
	if _, err := p.check(c.Context(), id, id != c.Relaying()); err != nil {
		res := rtsp.Refusal(err)
		if req.Header["Session"] != nil && fault.Of(err) == fault.UnknownSession {
			res.StatusCode = base.StatusSessionNotFound
		}
		return res
	}
	res, err := c.Relay(id, func(ctx context.Context) (io.ReadWriter, error) { return p.dial(ctx, c, id) }, req)
	if err != nil {
		c.CloseAfterReply()
		return rtsp.Refusal(fault.New(fault.Unavailable, "the session's CDF cannot be reached"))
	}
	return res
}

// check admits the holder of a session that is open, and whose control goes through a CCF.
func (p *proxy) check(ctx context.Context, id string, first bool) (*commonv1.OpenSession, error) {
	if id == "" {
		return nil, fault.New(fault.UnknownSession, "a CCF serves only the URLs of sessions; ask the IPTV platform for one")
	}
	if _, err := p.view.Now().SessionKey.Check(id); err != nil {
		return nil, err
	}
	if first {
		p.awaitSession(ctx, id, func(s *commonv1.OpenSession) bool {
			return s == nil || s.GetControl() == commonv1.ControlPath_CONTROL_PATH_CCF
		})
	}
	session, err := p.claim(ctx, id)
	switch {
	case err != nil:
		return nil, err
	case session.GetControl() != commonv1.ControlPath_CONTROL_PATH_CCF:
		return nil, fault.New(fault.Forbidden, "this session is served by the CDF that its URL names")
	}
	return session, nil
}

// dial reaches whichever CDF has the session now.
func (p *proxy) dial(ctx context.Context, c *rtsp.Conn, id string) (io.ReadWriter, error) {
	session, err := p.check(ctx, id, false)
	if err != nil {
		return nil, err
	}
	p.placer.beforeDelivery(ctx, session)
	stream, err := p.cdf(session.GetCdf().GetId()).Relay(ctx)
	if err != nil {
		return nil, err
	}
	p.relays.Add(1)
	context.AfterFunc(ctx, func() { p.relays.Add(-1) })
	c.Mark(uint8(session.GetDscp()))
	viewer := &ypv1.RelayedViewer{SessionId: session.GetSessionId(), Address: c.RemoteAddr().String(), Secure: c.Secure()}
	// Why a Send failed comes with the next Recv.
	_ = stream.Send(&ypv1.RelayRequest{Part: &ypv1.RelayRequest_Viewer{Viewer: viewer}})
	return &rpc.Bytes{
		Send: func(data []byte) error {
			return stream.Send(&ypv1.RelayRequest{Part: &ypv1.RelayRequest_Data{Data: data}})
		},
		Receive: func() ([]byte, error) {
			next, err := stream.Recv()
			return next.GetData(), err
		},
	}, nil
}

// left counts the connections that would break if this CCF stopped.
func (p *proxy) left(context.Context) string {
	if open := p.relays.Load() + p.downloads.relays.Load(); open > 0 {
		return english.Plural(int(open), "viewer's connection", "viewers' connections")
	}
	return ""
}
