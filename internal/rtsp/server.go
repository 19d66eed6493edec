// Package rtsp is the connection layer of RTSP 1.0 (RFC 2326) that every role shares: it reads
// requests within limits, writes replies and interleaved frames, and parses the headers that
// need it. Sessions are the Handler's business.
package rtsp

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"sync"
	"time"

	"github.com/bluenviron/gortsplib/v5/pkg/base"
)

// The limits of a Server whose fields are zero.
const (
	DefaultMaxConns       = 50_000
	DefaultRequestTimeout = 10 * time.Second
	DefaultIdleTimeout    = 60 * time.Second
	DefaultWriteTimeout   = 20 * time.Second
)

// PlaybackMethods is the Public header of a server of films.
const PlaybackMethods = "OPTIONS, DESCRIBE, SETUP, PLAY, PAUSE, TEARDOWN, GET_PARAMETER, SET_PARAMETER"

// acceptRetry is the wait after a failed accept, which mostly means that descriptors ran out.
const acceptRetry = 50 * time.Millisecond

// Handler answers the requests of a connection, one at a time. req.URL is nil for "*".
// The reply must not be nil, nor be shared between calls: the server adds headers to it.
type Handler interface {
	ServeRTSP(c *Conn, req *base.Request) *base.Response
}

// HandlerFunc makes a Handler of a function.
type HandlerFunc func(c *Conn, req *base.Request) *base.Response

// ServeRTSP calls f.
func (f HandlerFunc) ServeRTSP(c *Conn, req *base.Request) *base.Response { return f(c, req) }

// Server serves RTSP connections. Only Handler must be set.
type Server struct {
	Handler Handler
	Log     *slog.Logger
	// Answered, if it is set, hears of each request and its status. It must not wait.
	Answered func(client netip.Addr, status int)
	// TLS lets clients speak rtsps on the same port.
	TLS *tls.Config

	// MaxConns bounds the open connections of one listener. One more is answered with 503.
	MaxConns int
	// RequestTimeout bounds the wait for a connection's first request, and the time from the
	// first byte of any message to its last.
	RequestTimeout time.Duration
	// IdleTimeout closes a connection that sends no request and is not held by a session.
	IdleTimeout time.Duration
	// WriteTimeout closes a connection whose peer does not take what is queued for it.
	WriteTimeout time.Duration
}

// Serve accepts connections until ctx ends, and then returns nil, or until the listener is closed
// by another. Either way it closes the listener and every connection, and waits for their handlers.
func (s *Server) Serve(ctx context.Context, listener net.Listener) error {
	settings := s.withDefaults()
	var running sync.WaitGroup
	defer running.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	running.Go(func() {
		<-ctx.Done()
		_ = listener.Close()
	})

	places := make(chan struct{}, settings.MaxConns)
	for {
		socket, err := listener.Accept()
		switch {
		case err == nil:
		case ctx.Err() != nil:
			return nil
		case errors.Is(err, net.ErrClosed):
			return fmt.Errorf("accept RTSP on %s: %w", listener.Addr(), err)
		default:
			settings.Log.Warn("cannot accept an RTSP connection", "error", err)
			time.Sleep(acceptRetry)
			continue
		}
		select {
		case places <- struct{}{}:
			running.Go(func() {
				defer func() { <-places }()
				newConn(ctx, settings, socket).serve()
			})
		default:
			turnAway(socket)
		}
	}
}

// Relayed is a client whose connection comes through a trusted proxy.
type Relayed struct {
	// Name is what the proxy has admitted the client to.
	Name   string
	Client netip.AddrPort
	Secure bool
	// Local is the server's address as clients know it.
	Local netip.Addr
}

// ServeRelayed serves one connection from a proxy, until it or ctx ends.
func (s *Server) ServeRelayed(ctx context.Context, socket net.Conn, origin Relayed) {
	c := newConn(ctx, s.withDefaults(), socket)
	c.origin, c.remote, c.local = origin, origin.Client, netip.AddrPortFrom(origin.Local, 0)
	c.serve()
}

func (s *Server) withDefaults() *Server {
	return &Server{
		Handler:        s.Handler,
		Answered:       s.Answered,
		TLS:            s.TLS,
		Log:            cmp.Or(s.Log, slog.New(slog.DiscardHandler)),
		MaxConns:       cmp.Or(s.MaxConns, DefaultMaxConns),
		RequestTimeout: cmp.Or(s.RequestTimeout, DefaultRequestTimeout),
		IdleTimeout:    cmp.Or(s.IdleTimeout, DefaultIdleTimeout),
		WriteTimeout:   cmp.Or(s.WriteTimeout, DefaultWriteTimeout),
	}
}

// turnAway answers without reading, which would take the place that the connection cannot have.
// A new socket's buffer is empty, so the write does not wait.
func turnAway(socket net.Conn) {
	_ = socket.SetDeadline(time.Now().Add(acceptRetry))
	_, _ = socket.Write(encode(Text(base.StatusServiceUnavailable, "too many connections"), nil))
	_ = socket.Close()
}
