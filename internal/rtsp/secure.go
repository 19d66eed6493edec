package rtsp

import (
	"bufio"
	"crypto/tls"
	"io"
	"net"
	"time"
)

// tlsHandshake is the first byte of TLS (RFC 8446 §5.1). No RTSP message starts with it, so one
// port serves both rtsp and rtsps.
const tlsHandshake = 0x16

// peeked is a connection whose first bytes have gone into a buffer.
type peeked struct {
	net.Conn
	in io.Reader
}

func (p peeked) Read(b []byte) (int, error) { return p.in.Read(b) }

// greet waits for the client's first byte, and starts TLS if that is what it speaks.
func (c *Conn) greet(deadline time.Time) error {
	_ = c.socket.SetDeadline(deadline)
	first, err := c.in.Peek(1)
	if err != nil || first[0] != tlsHandshake || c.server.TLS == nil {
		return err
	}
	secured := tls.Server(peeked{c.socket, c.in}, c.server.TLS)
	c.stream, c.in, c.out.socket = secured, bufio.NewReaderSize(secured, readBuffer), secured
	return secured.Handshake()
}

// Secure reports whether the client speaks TLS, to this server or to its proxy.
func (c *Conn) Secure() bool { return c.stream != c.socket || c.origin.Secure }

// Scheme returns "rtsps" on a connection with TLS, and otherwise "rtsp".
func (c *Conn) Scheme() string {
	if c.Secure() {
		return "rtsps"
	}
	return "rtsp"
}
