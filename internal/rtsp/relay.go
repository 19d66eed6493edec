package rtsp

import (
	"bufio"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"sync"

	"github.com/bluenviron/gortsplib/v5/pkg/base"
)

// relayBuffer holds a burst of interleaved frames, which then leave in one write.
const relayBuffer = 16 << 10

var errRelayClosed = errors.New("the connection to the streamer is closed")

// Dial opens a connection to another server, which must close when ctx ends.
type Dial func(ctx context.Context) (io.ReadWriter, error)

// relay is a client's connection to the server behind a proxy.
type relay struct {
	name    string
	to      io.Writer
	stop    context.CancelFunc
	replies chan *base.Response
	// answered lets the messages behind a reply follow it to the client.
	answered chan struct{}
	// asking is held while a request is out, so that its reply is written before a close.
	asking       sync.Mutex
	broken, done chan struct{}
}

// Relay passes a request on and returns its reply. The connection's first request for a name
// dials, and ends any other relay. From then on the server's own requests and both sides' frames
// pass through, and the connection lasts as long as that server's. It is for the handler alone.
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
	if _, err := r.to.Write(wire); err != nil {
		return nil, errRelayClosed
	}
	select {
	case res := <-r.replies:
		c.AfterReply(func() { r.answered <- struct{}{} })
		return res, nil
	case <-r.broken:
		return nil, errRelayClosed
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
	server, err := dial(ctx)
	if err != nil {
		stop()
		return err
	}
	limitUnsent(c.socket)
	r := &relay{
		name: name, to: server, stop: stop, replies: make(chan *base.Response),
		answered: make(chan struct{}, 1), broken: make(chan struct{}), done: make(chan struct{}),
	}
	c.relay = r
	release := c.Hold()
	go func() {
		defer close(r.done)
		defer release()
		err := r.pass(ctx, bufio.NewReaderSize(server, relayBuffer), c.out)
		close(r.broken)
		if ctx.Err() == nil {
			c.server.Log.Debug("an RTSP relay ended", "client", c.remote, "error", err)
			r.asking.Lock()
			defer r.asking.Unlock()
			_ = c.out.send(nil)
			c.cancel()
		}
	}()
	return nil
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
