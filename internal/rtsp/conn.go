package rtsp

import (
	"bufio"
	"context"
	"errors"
	"io"
	"net"
	"net/netip"
	"os"
	"runtime/debug"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/bluenviron/gortsplib/v5/pkg/base"

	"github.com/spancast/spancast/internal/dscp"
)

const (
	// readBuffer holds a usual request. Every viewer has one for as long as it watches.
	readBuffer = 1 << 10
	// linger is how long a closing connection's input is drained. Unread input would make the
	// close a reset, which can overtake the last reply.
	linger = 500 * time.Millisecond
)

// Conn is one client's connection. CloseAfterReply and AfterReply are for the handler while it
// runs; any goroutine may call the other methods at any time.
type Conn struct {
	server *Server
	// stream is socket, or the TLS on it.
	socket, stream net.Conn
	origin         Relayed
	remote, local  netip.AddrPort
	ctx            context.Context
	cancel         context.CancelFunc
	in             *bufio.Reader
	out            *writeQueue
	holds          atomic.Int32
	notices        atomic.Int64

	closeAfterReply bool
	afterReply      []func()
	relay           *relay

	mu       sync.Mutex
	channels map[uint8]func()
}

func newConn(ctx context.Context, server *Server, socket net.Conn) *Conn {
	c := &Conn{
		server: server,
		socket: socket,
		stream: socket,
		remote: addrPortOf(socket.RemoteAddr()),
		local:  addrPortOf(socket.LocalAddr()),
		in:     bufio.NewReaderSize(socket, readBuffer),
	}
	c.ctx, c.cancel = context.WithCancel(ctx)
	c.out = newWriteQueue(socket, server.WriteTimeout, c.cancel)
	return c
}

func addrPortOf(addr net.Addr) netip.AddrPort {
	parsed, _ := netip.ParseAddrPort(addr.String()) // zero for a listener that is not IP
	return netip.AddrPortFrom(parsed.Addr().Unmap(), parsed.Port())
}

// RemoteAddr returns the client's address. An IPv4 address is never in its IPv6 form.
func (c *Conn) RemoteAddr() netip.AddrPort { return c.remote }

// LocalAddr returns the address that the client connected to, in the same form.
func (c *Conn) LocalAddr() netip.AddrPort { return c.local }

// Context ends when the connection does.
func (c *Conn) Context() context.Context { return c.ctx }

// CloseAfterReply closes the connection once the reply to the current request is written.
func (c *Conn) CloseAfterReply() { c.closeAfterReply = true }

// AfterReply has f called once the reply to the current request is written, or has failed to be.
// The next request is not read until f returns.
func (c *Conn) AfterReply(f func()) { c.afterReply = append(c.afterReply, f) }

// Hold exempts the connection from the idle timeout until release is called.
func (c *Conn) Hold() (release func()) {
	c.holds.Add(1)
	return sync.OnceFunc(func() { c.holds.Add(-1) })
}

// Relayed returns who is behind a connection that a proxy has passed on, and otherwise the zero value.
func (c *Conn) Relayed() Relayed { return c.origin }

// Mark sets the DSCP of the connection's packets.
func (c *Conn) Mark(code uint8) { dscp.Mark(c.socket, code) }

// Notify sends the client a request, whose reply is read and dropped. It never waits, and sends
// nothing to a client that has stopped reading.
func (c *Conn) Notify(req *base.Request) {
	req.Header["CSeq"] = base.HeaderValue{strconv.FormatInt(c.notices.Add(1), 10)}
	if wire, _ := req.Marshal(); c.out.backlog() < 2*MaxQueuedBytes {
		c.out.add(wire, nil)
		c.out.flush()
	}
}

func (c *Conn) serve() {
	closed := make(chan struct{})
	context.AfterFunc(c.ctx, func() {
		_ = c.socket.Close()
		close(closed)
	})
	defer func() {
		c.cancel()
		<-closed
		c.closeRelay()
		c.out.close()
	}()

	idleAt := time.Now().Add(c.server.RequestTimeout)
	if c.greet(idleAt) != nil {
		return
	}
	for !c.closeAfterReply {
		_ = c.socket.SetReadDeadline(idleAt)
		first, err := c.in.Peek(1)
		switch {
		case errors.Is(err, os.ErrDeadlineExceeded) && c.holds.Load() > 0:
			idleAt = time.Now().Add(c.server.IdleTimeout)
			continue
		case err != nil:
			return
		case first[0] == '\r' || first[0] == '\n':
			_, _ = c.in.Discard(1) // some clients end a body with a line break that they do not count
			continue
		}
		_ = c.socket.SetReadDeadline(time.Now().Add(c.server.RequestTimeout))
		switch {
		case first[0] == frameMark:
			err = c.readFrame()
		case (c.notices.Load() > 0 || c.relay != nil) && startsReply(c.in):
			_, err = readReply(c.in, MaxBodyBytes)
		default:
			err = c.answer()
			idleAt = time.Now().Add(c.server.IdleTimeout)
		}
		if err != nil {
			return
		}
	}
	c.drain()
}

// answer reads one request and writes its reply.
func (c *Conn) answer() error {
	req, err := readRequest(c.in)
	var res *base.Response
	switch malformed, ok := errors.AsType[*malformedError](err); {
	case ok:
		c.server.Log.Debug("malformed RTSP request", "client", c.remote, "error", malformed)
		res, c.closeAfterReply = Text(malformed.status, malformed.why), true
	case errors.Is(err, os.ErrDeadlineExceeded):
		res, c.closeAfterReply = Text(base.StatusRequestTimeout, "the request took too long"), true
	case err != nil:
		return err
	default:
		res = c.handle(req)
	}
	if c.server.Answered != nil && c.origin.Name == "" { // a proxy counts those that it relays
		c.server.Answered(c.remote.Addr(), int(res.StatusCode))
	}
	err = c.out.send(encode(res, sequenceOf(req)))
	for _, f := range c.afterReply {
		f()
	}
	c.afterReply = nil
	return err
}

// handle keeps a panic in one request from ending every other viewer's stream.
func (c *Conn) handle(req *base.Request) (res *base.Response) {
	defer func() {
		if res != nil {
			return
		}
		c.server.Log.Error("RTSP handler gave no reply", "client", c.remote, "panic", recover(), "stack", string(debug.Stack()))
		res, c.closeAfterReply = Text(base.StatusInternalServerError, "internal error"), true
	}()
	return c.server.Handler.ServeRTSP(c, req)
}

func (c *Conn) drain() {
	if half, ok := c.stream.(interface{ CloseWrite() error }); ok && half.CloseWrite() == nil {
		_ = c.socket.SetReadDeadline(time.Now().Add(linger))
		_, _ = io.Copy(io.Discard, c.in)
	}
}
