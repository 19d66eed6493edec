package rtsp

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/bluenviron/gortsplib/v5/pkg/base"

	"github.com/spancast/spancast/internal/fault"
)

// pipes is a listener with no buffers, which works under synctest's clock.
type pipes struct {
	conns  chan net.Conn
	closed chan struct{}
}

func (p *pipes) Addr() net.Addr { return &net.TCPAddr{} }
func (p *pipes) Close() error   { close(p.closed); return nil }

func (p *pipes) Accept() (net.Conn, error) {
	select {
	case c := <-p.conns:
		return c, nil
	case <-p.closed:
		return nil, net.ErrClosed
	}
}

type client struct {
	net.Conn
	t  *testing.T
	in *bufio.Reader
}

func newClient(t *testing.T, conn net.Conn) *client {
	t.Cleanup(func() { _ = conn.Close() })
	return &client{conn, t, bufio.NewReader(conn)}
}

func serve(t *testing.T, s *Server, listener net.Listener) {
	var running sync.WaitGroup
	running.Go(func() {
		if err := s.Serve(t.Context(), listener); err != nil {
			t.Error(err)
		}
	})
	t.Cleanup(running.Wait)
}

func servePipes(t *testing.T, s *Server) (dial func() *client) {
	listener := &pipes{make(chan net.Conn), make(chan struct{})}
	serve(t, s, listener)
	return func() *client {
		ours, theirs := net.Pipe()
		listener.conns <- theirs
		return newClient(t, ours)
	}
}

func serveTCP(t *testing.T, s *Server) (dial func() *client) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	serve(t, s, listener)
	return func() *client {
		conn, err := net.Dial("tcp", listener.Addr().String())
		if err != nil {
			t.Fatal(err)
		}
		_ = conn.SetDeadline(time.Now().Add(time.Minute))
		return newClient(t, conn)
	}
}

// accepting answers 200 after calling f.
func accepting(f func(*Conn)) Handler {
	return HandlerFunc(func(c *Conn, _ *base.Request) *base.Response {
		f(c)
		return &base.Response{StatusCode: base.StatusOK}
	})
}

var plain = accepting(func(*Conn) {})

func (c *client) send(text string) *client {
	_, _ = io.WriteString(c, text)
	return c
}

func (c *client) want(status base.StatusCode) *base.Response {
	c.t.Helper()
	var res base.Response
	if err := res.Unmarshal(c.in); err != nil || res.StatusCode != status {
		c.t.Fatalf("want %d, got %v: %v", status, res, err)
	}
	return &res
}

// closesAfter returns how long the server takes to close the connection.
func (c *client) closesAfter() time.Duration {
	c.t.Helper()
	start := time.Now()
	if _, err := c.in.ReadByte(); err != io.EOF {
		c.t.Fatalf("want the connection closed, got %v", err)
	}
	return time.Since(start)
}

func TestGoodRequestsAreServedAndBadOnesCloseTheConnection(t *testing.T) {
	dial := serveTCP(t, &Server{Handler: plain})
	for text, status := range requests {
		c := dial().send(text)
		if c.want(status); status != base.StatusOK {
			c.closesAfter()
		} else {
			c.send("\r\n$\x09\x00\x02ab" + options + "\r\n").want(200)
		}
	}
}

func TestTheSpellingOfAReply(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dial := servePipes(t, &Server{Handler: accepting((*Conn).CloseAfterReply)})
		got, _ := io.ReadAll(dial().send("OPTIONS * RTSP/1.0\r\ncseq: 7 \r\n\r\n"))
		if want := "RTSP/1.0 200 OK\r\nCSeq: 7\r\nDate: Sat, 01 Jan 2000 00:00:00 GMT\r\nServer: Spancast\r\n\r\n"; string(got) != want {
			t.Errorf("got %q", got)
		}
	})
}

func TestAClientThatRepeatsItselfAfterARedirectIsNotAnsweredAgain(t *testing.T) {
	const describe = "DESCRIBE rtsp://127.0.0.1/vod/film RTSP/1.0\r\nCSeq: 1\r\n\r\n"
	c := serveTCP(t, &Server{Handler: HandlerFunc(func(c *Conn, _ *base.Request) *base.Response {
		c.CloseAfterReply()
		return &base.Response{StatusCode: base.StatusFound}
	})})()
	c.send(strings.Repeat(describe, 100)).want(302)
	c.closesAfter()
}

func TestAddressesAreUnmapped(t *testing.T) {
	if got := addrPortOf(&net.TCPAddr{IP: net.ParseIP("::ffff:192.0.2.1"), Port: 554}); got.String() != "192.0.2.1:554" {
		t.Errorf("got %v", got)
	}
}

func TestRefusal(t *testing.T) {
	for err, want := range map[error]string{
		fmt.Errorf("open: %w", fault.New(fault.Full, "no room")): "453 open: no room\r\n",
		errors.New("open /secret: denied"):                       "500 internal error\r\n",
	} {
		if res := Refusal(err); fmt.Sprintf("%d %s", res.StatusCode, res.Body) != want {
			t.Errorf("%v gave %v", err, res)
		}
	}
}

func TestTimeLimits(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dial := servePipes(t, &Server{Handler: plain})
		if after := dial().closesAfter(); after != DefaultRequestTimeout {
			t.Errorf("a mute client was closed after %v", after)
		}

		slow := dial().send(options)
		for range 3 {
			time.Sleep(3 * time.Second)
			slow.send("A: b\r\n")
		}
		if slow.want(408); slow.closesAfter() != 0 {
			t.Error("a slow client was kept")
		}

		idle := dial().send(options + "\r\n")
		idle.want(200)
		time.Sleep(time.Second)
		if after := idle.send("$\x00\x00\x00").closesAfter(); after != DefaultIdleTimeout-time.Second {
			t.Errorf("an idle client was closed after %v", after)
		}
	})
}

func TestAHeldConnectionIsNotIdle(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := servePipes(t, &Server{Handler: accepting(func(c *Conn) { time.AfterFunc(time.Hour, c.Hold()) })})()
		c.send(options + "\r\n").want(200)
		if after := c.closesAfter(); after < time.Hour || after > time.Hour+DefaultIdleTimeout {
			t.Errorf("it was closed after %v", after)
		}
	})
}

func TestTheLimitOnConnections(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dial := servePipes(t, &Server{Handler: plain, MaxConns: 1})
		first := dial()
		dial().want(503)
		_ = first.Close()
		synctest.Wait()
		dial().send(options + "\r\n").want(200)
	})
}

func TestAPanicCostsOneConnection(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dial := servePipes(t, &Server{Handler: accepting(func(*Conn) { panic("a secret") })})
		for range 2 {
			c := dial().send(options + "\r\n")
			if res := c.want(500); c.closesAfter() != 0 || strings.Contains(res.String(), "secret") {
				t.Errorf("got %v", res)
			}
		}
	})
}

func TestServeWaitsForItsHandlers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithCancel(t.Context())
		returned := false
		s := Server{Handler: accepting(func(c *Conn) {
			cancel()
			<-c.Context().Done()
			time.Sleep(time.Second)
			returned = true
		})}
		ours, theirs := net.Pipe()
		listener := &pipes{make(chan net.Conn, 1), make(chan struct{})}
		listener.conns <- theirs
		go newClient(t, ours).send(options + "\r\n")
		if err := s.Serve(ctx, listener); err != nil || !returned {
			t.Errorf("Serve gave %v, and the handler's end is %v", err, returned)
		}
	})
}

// pump queues numbered frames of 1,000 bytes as fast as the connection takes them.
func pump(c *Conn, count int) (queued int) {
	for queued < count && c.Context().Err() == nil {
		if c.Congested() {
			time.Sleep(time.Millisecond)
			continue
		}
		c.QueueFrame(0, bytes.Repeat([]byte{byte(queued)}, 1000))
		c.Flush()
		queued++
	}
	return queued
}

func TestRepliesAndFramesDoNotSplitEachOther(t *testing.T) {
	const frames = 5000
	var pumping sync.WaitGroup
	t.Cleanup(pumping.Wait)
	var once sync.Once
	c := serveTCP(t, &Server{Handler: accepting(func(c *Conn) {
		once.Do(func() { c.AfterReply(func() { pumping.Go(func() { pump(c, frames) }) }) })
	})})()
	c.send(options + "\r\n").want(200)
	c.send(options + "\r\n")
	for n := 0; n < frames; {
		if first, _ := c.in.Peek(1); string(first) != "$" {
			c.want(200)
			c.send(options + "\r\n")
			continue
		}
		var frame base.InterleavedFrame
		if err := frame.Unmarshal(c.in); err != nil || !bytes.Equal(frame.Payload, bytes.Repeat([]byte{byte(n)}, 1000)) {
			t.Fatalf("frame %d is damaged: %v", n, err)
		}
		n++
	}
}

func TestAViewerWhoStopsReadingIsBoundedAndThenDropped(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		conns := make(chan *Conn, 1)
		servePipes(t, &Server{Handler: accepting(func(c *Conn) { conns <- c })})().send(options + "\r\n").want(200)
		start := time.Now()
		queued := pump(<-conns, 1000)
		if took := time.Since(start); queued*1000 > 2*(MaxQueuedBytes+1000) || took.Round(time.Second) != DefaultWriteTimeout {
			t.Errorf("%d frames were queued, and the drop came after %v", queued, took)
		}
	})
}
