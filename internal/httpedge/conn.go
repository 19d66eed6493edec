package httpedge

import (
	"errors"
	"io"
	"net"
	"net/netip"
	"os"
	"sync"
	"syscall"
	"time"
)

// acceptPause is the wait when the process has run out of descriptors.
const acceptPause = 50 * time.Millisecond

// listener knows its connections, which fasthttp neither closes nor waits for.
type listener struct {
	net.Listener
	mu    sync.Mutex
	conns map[*conn]struct{}
	open  sync.WaitGroup
}

func newListener(l net.Listener) *listener {
	return &listener{Listener: l, conns: map[*conn]struct{}{}}
}

func (l *listener) Accept() (net.Conn, error) {
	accepted, err := l.Listener.Accept()
	for ; err != nil; accepted, err = l.Listener.Accept() {
		if errors.Is(err, net.ErrClosed) {
			return nil, io.EOF
		}
		time.Sleep(acceptPause)
	}
	tcp, ok := accepted.(*net.TCPConn)
	if !ok {
		return nil, errors.Join(errors.New("viewers must come over TCP"), accepted.Close())
	}
	remote, _ := tcp.RemoteAddr().(*net.TCPAddr)
	c := &conn{Conn: tcp, tcp: tcp, listener: l, client: remote.AddrPort().Addr().Unmap()}
	if c.raw, err = tcp.SyscallConn(); err != nil {
		return nil, errors.Join(err, tcp.Close())
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.conns[c] = struct{}{}
	l.open.Add(1)
	return c, nil
}

// cutOff breaks every connection, and waits until fasthttp has let go of them.
func (l *listener) cutOff() {
	l.mu.Lock()
	for c := range l.conns {
		_ = c.tcp.Close()
	}
	l.mu.Unlock()
	l.open.Wait()
}

// conn is a viewer's connection. Its writes fail only when the viewer stops taking bytes, however
// long the whole answer takes.
type conn struct {
	net.Conn
	tcp      *net.TCPConn
	raw      syscall.RawConn
	listener *listener
	client   netip.Addr
	reply    reply

	// bodyFollows lets a header share a packet with the start of its body.
	bodyFollows bool
	dscp        uint8
	sent        int64
	deadline    time.Time
}

func (c *conn) Close() error {
	c.listener.mu.Lock()
	defer c.listener.mu.Unlock()
	if _, open := c.listener.conns[c]; open {
		delete(c.listener.conns, c)
		c.listener.open.Done()
	}
	return c.tcp.Close()
}

// reset also discards what the kernel has yet to send.
func (c *conn) reset() {
	_ = c.tcp.SetLinger(0)
	_ = c.tcp.Close()
}

func (c *conn) Write(p []byte) (int, error) {
	n, err := c.persist(int64(len(p)), func(done int64) (int64, error) { return c.write(p[done:]) })
	return int(n), err
}

// SendFile implements Writer.
func (c *conn) SendFile(f *os.File, offset, n int64) error {
	_, err := c.persist(n, func(done int64) (int64, error) { return c.sendFile(f, offset+done, n-done) })
	return err
}

// persist calls send until total bytes are out, through any timeout before which some left.
func (c *conn) persist(total int64, send func(done int64) (int64, error)) (done int64, err error) {
	for done < total {
		// Moving a deadline costs a timer update, so it is moved only now and then.
		if now := time.Now(); c.deadline.Sub(now) < stallTimeout {
			c.deadline = now.Add(stallTimeout + time.Second)
			if err := c.tcp.SetWriteDeadline(c.deadline); err != nil {
				return done, err
			}
		}
		n, err := send(done)
		done, c.sent = done+n, c.sent+n
		switch {
		case err != nil && (n == 0 || !errors.Is(err, os.ErrDeadlineExceeded)):
			return done, err
		case n == 0:
			return done, io.ErrUnexpectedEOF
		}
	}
	return done, nil
}
