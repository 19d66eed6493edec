package rtsp

import (
	"bufio"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"sync"
	"sync/atomic"
	"time"

	"github.com/bluenviron/gortsplib/v5/pkg/base"

	"github.com/spancast/spancast/internal/fault"
)

const (
	// relayBuffer holds a burst of interleaved frames, which then leave in one write.
	relayBuffer = 16 << 10
	// redialFor is how long a relay looks for a server, and redialPause how often.
	redialFor, redialPause = 5 * time.Second, 20 * time.Millisecond
)

var errRelayClosed = errors.New("the connection to the streamer is closed")

// Dial opens a connection to another server, which must close when ctx ends. Dial and the connection
// fail with fault.Unavailable where another try may find a server.
type Dial func(ctx context.Context) (io.ReadWriter, error)

// relay is a client's connection to the server behind a proxy. It outlasts a change of server.
type relay struct {
	name    string
	dial    Dial
	stop    context.CancelFunc
	leg     atomic.Pointer[leg]
	replies chan *base.Response
	// greeting is a request that names the client's RTSP session, or nil.
	greeting atomic.Pointer[base.Request]
	// answered lets the messages behind a reply follow it to the client.
	answered chan struct{}
	// asking is held while a request is out, so that its reply is written before a close.
	asking sync.Mutex
	done   chan struct{}
}

// leg is a relay's connection to one server.
type leg struct {
	to   io.Writer
	from *bufio.Reader
	stop context.CancelFunc
	// next is set, or left nil, before over is closed.
	next *leg
	over chan struct{}
}

// Relay passes a request on and returns its reply. The connection's first request for a name
// dials, and ends any other relay. From then on the server's own requests and both sides' frames
// pass through. The connection lasts until that server closes it, or has failed and no other has the
// client's session. It is for the handler alone.
func (c *Conn) Relay(name string, dial Dial, req *base.Request) (*base.Response, error) {
	if c.Relaying() != name {
		if err := c.openRelay(name, dial); err != nil {
			return nil, err
		}
	}
	r := c.relay
	r.asking.Lock()
	c.AfterReply(r.asking.Unlock)
	wire, _ := req.Marshal() // it has no way to fail
	for l := r.leg.Load(); l != nil; l = l.next {
		_, _ = l.to.Write(wire) // the reader meets the cause of a failure
		select {
		case res := <-r.replies:
			r.noteSession(req, res)
			c.AfterReply(func() { r.answered <- struct{}{} })
			return res, nil
		case <-l.over:
		}
	}
	return nil, errRelayClosed
}

func (r *relay) noteSession(req *base.Request, res *base.Response) {
	if session := res.Header["Session"]; req.Method == base.Teardown {
		r.greeting.Store(nil)
	} else if session != nil {
		r.greeting.Store(&base.Request{Method: base.Options, URL: req.URL, Header: base.Header{"CSeq": {"0"}, "Session": session}})
	}
}

// Relaying returns the name of the connection's relay, if it has one. It is for the handler alone.
func (c *Conn) Relaying() string {
	if c.relay == nil {
		return ""
	}
	return c.relay.name
}

func (c *Conn) openRelay(name string, dial Dial) error {
	c.closeRelay()
	ctx, stop := context.WithCancel(c.ctx)
	r := &relay{name: name, dial: dial, stop: stop, replies: make(chan *base.Response), answered: make(chan struct{}, 1), done: make(chan struct{})}
	l, err := r.connect(ctx)
	if err != nil {
		stop()
		return err
	}
	limitUnsent(c.socket)
	r.leg.Store(l)
	c.relay = r
	release := c.Hold()
	go func() {
		defer close(r.done)
		defer release()
		if err := r.run(ctx, c.out); ctx.Err() == nil {
			c.server.Log.Debug("an RTSP relay ended", "client", c.remote, "error", err)
			r.asking.Lock()
			defer r.asking.Unlock()
			_ = c.out.send(nil)
			c.cancel()
		}
	}()
	return nil
}

func (r *relay) run(ctx context.Context, out *writeQueue) (err error) {
	for l := r.leg.Load(); l != nil; l = l.next {
		err = r.pass(ctx, l.from, out)
		if l.stop(); fault.Of(err) == fault.Unavailable {
			if l.next, err = r.connect(ctx); err == nil {
				r.leg.Store(l.next)
			}
		}
		close(l.over)
	}
	return err
}

// connect finds a server that knows the client's RTSP session, if that has one.
func (r *relay) connect(ctx context.Context) (*leg, error) {
	for giveUp := time.Now().Add(redialFor); ; time.Sleep(redialPause) {
		dialled, stop := context.WithCancel(ctx)
		server, err := r.dial(dialled)
		if err == nil {
			l := &leg{to: server, from: bufio.NewReaderSize(server, relayBuffer), stop: stop, over: make(chan struct{})}
			if err = r.greet(l); err == nil {
				return l, nil
			}
		}
		if stop(); fault.Of(err) != fault.Unavailable || ctx.Err() != nil || time.Now().After(giveUp) {
			return nil, err
		}
	}
}

// greet also tells the server where the session's notices are to go.
func (r *relay) greet(l *leg) error {
	greeting := r.greeting.Load()
	if greeting == nil {
		return nil
	}
	wire, _ := greeting.Marshal()
	_, _ = l.to.Write(wire)
	if _, err := l.from.Peek(1); err != nil {
		return err
	}
	res, err := readReply(l.from, MaxBodyBytes)
	if err == nil && res.StatusCode != base.StatusOK {
		err = errors.New("the next server has not carried the stream on")
	}
	return err
}

func (c *Conn) closeRelay() {
	if c.relay != nil {
		c.relay.stop()
		<-c.relay.done
		c.relay = nil
	}
}

// pass copies the server's messages to the client, whole and in order.
func (r *relay) pass(ctx context.Context, in *bufio.Reader, out *writeQueue) error {
	for {
		first, err := in.Peek(1)
		if err == nil && first[0] == frameMark {
			err = passFrame(in, out)
		} else if err == nil {
			err = r.passMessage(ctx, in, out)
		}
		if err != nil {
			return err
		}
	}
}

func passFrame(in *bufio.Reader, out *writeQueue) error {
	header, err := in.Peek(frameHeaderSize)
	if err != nil {
		return err
	}
	frame, err := in.Peek(frameHeaderSize + int(binary.BigEndian.Uint16(header[2:])))
	if err != nil {
		return err
	}
	out.add(frame, nil)
	if _, _ = in.Discard(len(frame)); in.Buffered() == 0 || out.full() {
		return out.send(nil)
	}
	return nil
}

func (r *relay) passMessage(ctx context.Context, in *bufio.Reader, out *writeQueue) error {
	if !startsReply(in) {
		req, err := readRequest(in)
		if err != nil {
			return err
		}
		wire, _ := req.Marshal()
		return out.send(wire)
	}
	res, err := readReply(in, maxDescriptionBytes)
	if err != nil {
		return err
	}
	out.flush()
	select {
	case r.replies <- res:
		<-r.answered
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
