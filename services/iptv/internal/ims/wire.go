package ims

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"net/netip"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/emiago/sipgo/sip"
	"golang.org/x/net/netutil"
	"golang.org/x/sync/errgroup"

	"github.com/spancast/spancast/internal/node"
)

const (
	maxMessage     = 32<<10 - 1 // what the library reads of a datagram
	maxConnections = 1024
	// socketTimeout bounds a TCP dial or write.
	socketTimeout = 5 * time.Second
	acceptPause   = 100 * time.Millisecond
	bindTries     = 20
)

var errStranger = errors.New("the address is not among --sip-peers")

// An answer must go back by the transport of its request (RFC 3261 §18.2.2), and IMS's long routes
// take it past the library's 1,300 bytes.
func init() { sip.UDPMTUSize = 64 << 10 }

// wire is SIP's transport and transaction layers, on sockets that reach only peers.
type wire struct {
	transports   *sip.TransportLayer
	transactions *sip.TransactionLayer
	// address is the advertised HOST:PORT.
	address string

	peers     Peers
	udp       *net.UDPConn
	tcp       net.Listener
	strangers atomic.Uint64
}

func listen(n *node.Node, cfg Config) (*wire, error) {
	w := &wire{peers: cfg.Peers}
	err := w.bind(n.Config.Public, cfg.Port)
	// A port that is free for TCP may be taken for UDP.
	for try := 1; cfg.Port == 0 && errors.Is(err, syscall.EADDRINUSE) && try < bindTries; try++ {
		err = w.bind(n.Config.Public, 0)
	}
	if err != nil {
		return nil, err
	}
	n.OnClose(func() error { w.close(); return nil })
	w.address = n.Config.Public.Address(w.tcp.Addr())
	n.Advertise(addressName, w.address)
	n.Counter("spancast_sip_strangers_total", "Datagrams and connections dropped because they came from no peer.", w.strangers.Load)

	// The library logs whole messages, and those hold session ids.
	silent := slog.New(slog.DiscardHandler)
	noDNS := &net.Resolver{PreferGo: true, Dial: func(context.Context, string, string) (net.Conn, error) { return nil, errStranger }}
	parser := sip.NewParser()
	parser.MaxMessageLength = maxMessage
	w.transports = sip.NewTransportLayer(noDNS, parser, nil, sip.WithTransportLayerLogger(silent),
		sip.WithTransportLayerTransports(sip.TransportsConfig{TCP: &sip.TransportTCP{WriteTimeout: socketTimeout, DialerCreate: w.dialer}}))
	w.transactions = sip.NewTransactionLayer(w.transports, sip.WithTransactionLayerLogger(silent),
		sip.WithTransactionLayerUnhandledResponseHandler(func(*sip.Response) {}))
	return w, nil
}

func (w *wire) bind(on node.Interface, port uint16) (err error) {
	if w.tcp, err = on.Bind(addressName, port); err != nil {
		return err
	}
	port = netip.MustParseAddrPort(w.tcp.Addr().String()).Port()
	if w.udp, err = net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.AddrPortFrom(on.Listen, port))); err != nil {
		_ = w.tcp.Close()
		return on.Explain(addressName, port, err)
	}
	return nil
}

// dialer also guards the connections that the library opens by itself, to the host in a Via.
func (w *wire) dialer(net.Addr) net.Dialer {
	d := net.Dialer{Timeout: socketTimeout, Control: func(_, address string, _ syscall.RawConn) error {
		if !w.peers.hasAddress(address) {
			return errStranger
		}
		return nil
	}}
	if ip := w.local().IP; !ip.IsUnspecified() {
		d.LocalAddr = &net.TCPAddr{IP: ip}
	}
	return d
}

// local is the address by which the library finds the UDP socket.
func (w *wire) local() sip.Addr {
	bound := netip.MustParseAddrPort(w.udp.LocalAddr().String())
	return sip.Addr{IP: bound.Addr().AsSlice(), Port: int(bound.Port())}
}

// connected reports whether a TCP connection with that address is open.
func (w *wire) connected(address netip.AddrPort) bool {
	conn, err := w.transports.GetConnection(tcp, address.String())
	if err == nil {
		_, _ = conn.TryClose() // it gives back the reference that GetConnection took
	}
	return err == nil
}

func (w *wire) serve(ctx context.Context) error {
	sockets, serving := errgroup.WithContext(ctx)
	limited := netutil.LimitListener(peerListener{w.tcp, w}, maxConnections)
	defer context.AfterFunc(serving, func() { _ = limited.Close(); w.close() })()
	sockets.Go(func() error { return w.transports.ServeTCP(limited) })
	sockets.Go(func() error {
		return errors.Join(errors.New("the UDP socket for SIP has failed"), w.transports.ServeUDP(peerSocket{w.udp, w}))
	})
	if err := sockets.Wait(); ctx.Err() == nil {
		return err
	}
	return nil
}

func (w *wire) close() {
	_, _, _ = w.tcp.Close(), w.udp.Close(), w.transports.Close()
	w.transactions.Close()
}

func (w *wire) admit(from net.Addr) bool {
	known := w.peers.hasAddress(from.String())
	if !known {
		w.strangers.Add(1)
	}
	return known
}

// peerSocket drops what strangers send. An answer would let them aim our datagrams at others.
type peerSocket struct {
	net.PacketConn
	wire *wire
}

func (s peerSocket) ReadFrom(b []byte) (int, net.Addr, error) {
	for {
		if n, from, err := s.PacketConn.ReadFrom(b); err != nil || s.wire.admit(from) {
			return n, from, err
		}
	}
}

func (s peerSocket) WriteTo(b []byte, to net.Addr) (int, error) {
	if !s.wire.peers.hasAddress(to.String()) {
		return 0, errStranger
	}
	return s.PacketConn.WriteTo(b, to)
}

// peerListener hangs up on strangers.
type peerListener struct {
	net.Listener
	wire *wire
}

func (l peerListener) Accept() (net.Conn, error) {
	for {
		switch conn, err := l.Listener.Accept(); {
		case errors.Is(err, net.ErrClosed):
			return nil, err
		case err != nil: // such as a lack of file descriptors, at which the library would stop for good
			time.Sleep(acceptPause)
		case l.wire.admit(conn.RemoteAddr()):
			return conn, nil
		default:
			_ = conn.Close()
		}
	}
}

// sipgo has a logger for the whole process too. It warns there whenever a transaction outlives its TCP connection.
func init() { sip.SetDefaultLogger(slog.New(slog.DiscardHandler)) }
