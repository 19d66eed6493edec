package httpedge

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"runtime/debug"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/spancast/spancast/internal/dscp"
	"github.com/spancast/spancast/internal/fault"
)

// The limits on viewers.
const (
	maxConnections = 50_000
	maxHeaderBytes = 16 << 10
	maxRequestBody = 4 << 10
	requestTimeout = 10 * time.Second
	idleTimeout    = 75 * time.Second
	// stallTimeout drops a viewer who takes no byte for this long.
	stallTimeout = 60 * time.Second
)

// Server serves HTTP/1.1 on one listener.
type Server struct {
	handler  Handler
	log      *slog.Logger
	listener *listener
	fast     fasthttp.Server
}

// NewServer returns a server that answers on l once it runs.
func NewServer(l net.Listener, handler Handler, log *slog.Logger) *Server {
	return &Server{handler: handler, log: log, listener: newListener(l), fast: fasthttp.Server{
		Name:                         "Spancast",
		Concurrency:                  maxConnections,
		ReadBufferSize:               maxHeaderBytes,
		MaxRequestBodySize:           maxRequestBody,
		ReadTimeout:                  requestTimeout,
		IdleTimeout:                  idleTimeout,
		CloseOnShutdown:              true,
		NoDefaultContentType:         true,
		DisablePreParseMultipartForm: true,
		SecureErrorLogMessage:        true,
		Logger:                       slog.NewLogLogger(log.Handler(), slog.LevelDebug),
		ErrorHandler:                 refuseMalformed,
	}}
}

// Run serves until ctx ends, and then cuts off the connections that are left.
func (s *Server) Run(ctx context.Context) error {
	s.fast.Handler = func(c *fasthttp.RequestCtx) { s.serve(ctx, c) }
	defer s.listener.cutOff()
	defer context.AfterFunc(ctx, func() { _ = s.listener.Close() })()
	if err := s.fast.Serve(s.listener); err != nil {
		return err
	}
	<-ctx.Done() // Serve also returns when a drain starts
	return nil
}

// Drain accepts no more connections, and waits until the answers under way are sent or ctx ends.
func (s *Server) Drain(ctx context.Context) { _ = s.fast.ShutdownWithContext(ctx) }

func (s *Server) serve(ctx context.Context, c *fasthttp.RequestCtx) {
	viewer, _ := c.Conn().(*conn)
	r := &viewer.reply
	r.handler, r.conn, r.log, r.request = s.handler, viewer, s.log, &c.Request.Header
	uri := c.URI()
	r.Exchange = Exchange{
		Method: method(c), Host: string(uri.Host()), Path: string(uri.PathOriginal()), Query: string(uri.QueryString()),
		Client: viewer.client, Header: r, Started: c.Time(), Fields: r.Fields[:0],
	}
	if err := checkFraming(r.request); err != nil {
		c.SetConnectionClose()
		r.refuse(err)
	} else if err := r.guard(func() error { return s.handler.Serve(ctx, &r.Exchange) }); err != nil {
		r.refuse(err)
	}

	if r.DSCP != viewer.dscp {
		viewer.dscp = r.DSCP
		dscp.Mark(viewer.tcp, r.DSCP)
	}
	c.SetStatusCode(r.Status)
	c.Response.Header.DisableNormalizing()
	for _, f := range r.Fields {
		c.Response.Header.Set(f.Name, f.Value)
	}
	switch {
	case r.text != "":
		c.SetBodyString(r.text)
	case r.Body != nil && r.Length > 0 && !c.IsHead():
		// The header is flushed to conn, which holds it back until the body's first bytes.
		c.Response.ImmediateHeaderFlush, viewer.bodyFollows = true, true
		c.SetBodyStream(r, int(r.Length))
		return
	case r.Length > 0:
		c.Response.Header.SetContentLength(int(r.Length))
	}
	_ = r.Close()
}

func method(c *fasthttp.RequestCtx) string {
	if c.IsGet() {
		return http.MethodGet
	}
	return string(c.Method())
}

// checkFraming refuses what fasthttp lets through, and what a proxy in front might read otherwise
// (RFC 9112 §2.2, §5.2 and §6.1).
func checkFraming(h *fasthttp.RequestHeader) error {
	const coding = "transfer-encoding:"
	for line := range bytes.Lines(h.RawHeaders()) {
		switch {
		case !bytes.HasSuffix(line, []byte("\r\n")):
			return fault.New(fault.BadField, "a header line ends without a carriage return")
		case line[0] == ' ' || line[0] == '\t':
			return fault.New(fault.BadField, "a header line is folded")
		case len(line) > len(coding) && bytes.EqualFold(line[:len(coding)], []byte(coding)) &&
			!bytes.EqualFold(bytes.TrimSpace(line[len(coding):]), []byte("chunked")):
			return fault.New(fault.BadField, "the only transfer coding is chunked")
		}
	}
	return nil
}

func refuseMalformed(c *fasthttp.RequestCtx, err error) {
	var tooLong *fasthttp.ErrSmallBuffer
	var network net.Error
	switch {
	case errors.As(err, &tooLong):
		c.Error(fmt.Sprintf("the request's header is larger than %d KiB\n", maxHeaderBytes>>10), http.StatusRequestHeaderFieldsTooLarge)
	case errors.Is(err, fasthttp.ErrBodyTooLarge):
		c.Error(fmt.Sprintf("the request's body is larger than %d KiB\n", maxRequestBody>>10), http.StatusRequestEntityTooLarge)
	case errors.As(err, &network) && network.Timeout():
		c.Error(fmt.Sprintf("the request took more than %v\n", requestTimeout), http.StatusRequestTimeout)
	default:
		c.Error("this is not a valid HTTP/1.1 request\n", http.StatusBadRequest)
	}
}

// reply is an Exchange as fasthttp sees it: a body stream that writes itself to the connection.
type reply struct {
	Exchange
	handler Handler
	conn    *conn
	log     *slog.Logger
	request *fasthttp.RequestHeader
}

func (r *reply) Get(name string) string {
	switch lines := r.request.PeekAll(name); len(lines) {
	case 0:
		return ""
	case 1:
		return string(lines[0])
	default:
		return string(bytes.Join(lines, []byte(", ")))
	}
}

// guard keeps one request's panic from ending every viewer's stream.
func (r *reply) guard(step func() error) (err error) {
	defer func() {
		if cause := recover(); cause != nil {
			r.log.Error("a request panicked", "cause", cause, "stack", string(debug.Stack()))
			err = fault.New(fault.Internal, "panic: %v", cause)
		}
	}()
	return step()
}

func (r *reply) SupportsBodyWriteTo() bool { return true }

func (r *reply) Read([]byte) (int, error) { return 0, errors.ErrUnsupported }

func (r *reply) WriteTo(io.Writer) (int64, error) {
	if r.Abort != nil {
		defer context.AfterFunc(r.Abort, r.conn.reset)()
	}
	r.conn.bodyFollows, r.conn.sent = false, 0
	r.Err = r.guard(func() error { return r.Body.Send(r.conn) })
	r.Sent = r.conn.sent
	return r.Sent, r.Err
}

func (r *reply) Close() error {
	if r.Body != nil {
		r.Body.Close()
	}
	r.handler.Done(&r.Exchange)
	r.Body, r.Abort = nil, nil
	return nil
}
