package streamer

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/spancast/spancast/internal/pacer"
	nodev1 "github.com/spancast/spancast/pkg/api/node/v1"
)

const (
	// pairAttempts bounds the search for a free pair of ports.
	pairAttempts = 100
	// maxDatagram is more than any report or hole punch; the rest of a longer one is not needed.
	maxDatagram = 2048
)

type portKind int

const (
	rtpPort portKind = iota
	rtcpPort
)

type port struct {
	conn   *net.UDPConn
	socket *pacer.Socket
}

func (p port) number() uint16 { return portOf(p.conn) }

func portOf(conn *net.UDPConn) uint16 { return conn.LocalAddr().(*net.UDPAddr).AddrPort().Port() }

// ListenPair binds an even port for RTP and the next for RTCP (RFC 3550 §11). Port 0 picks a free
// pair. An unspecified or zero ip means every address, of both families, as it does for TCP.
func ListenPair(ip netip.Addr, port uint16) (rtp, rtcp *net.UDPConn, err error) {
	if port%2 != 0 {
		return nil, nil, fmt.Errorf("the RTP port %d is odd; use an even one, since RTCP takes the next", port)
	}
	for range pairAttempts {
		var first, second *net.UDPConn
		if first, err = listenUDP(ip, port); err != nil {
			break
		}
		if second, err = listenUDP(ip, portOf(first)^1); err == nil {
			if portOf(first)%2 != 0 {
				return second, first, nil
			}
			return first, second, nil
		}
		_ = first.Close()
		if port != 0 {
			break
		}
	}
	return nil, nil, fmt.Errorf("bind the RTP and RTCP ports: %w", err)
}

func listenUDP(ip netip.Addr, port uint16) (*net.UDPConn, error) {
	return net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.AddrPortFrom(ip, port)))
}

// ListenShared binds the pair of ports that a cluster's CDFs share. Several on one machine can.
func ListenShared(ctx context.Context, at netip.AddrPort) (rtp, rtcp *net.UDPConn, err error) {
	reuse := net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) (err error) {
		return cmp.Or(raw.Control(func(fd uintptr) { err = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_REUSEPORT, 1) }), err)
	}}
	first, err := reuse.ListenPacket(ctx, "udp", at.String())
	if err != nil {
		return nil, nil, err
	}
	second, err := reuse.ListenPacket(ctx, "udp", netip.AddrPortFrom(at.Addr(), at.Port()+1).String())
	if err != nil {
		return nil, nil, errors.Join(err, first.Close())
	}
	rtp, rtcp = first.(*net.UDPConn), second.(*net.UDPConn)
	if err := cmp.Or(gather(rtp), gather(rtcp)); err != nil {
		return nil, nil, errors.Join(err, rtp.Close(), rtcp.Close())
	}
	return rtp, rtcp, nil
}

// outlet is a pair of ports, and the clients who get their media from it.
type outlet struct {
	ports [2]port // by portKind
	// host is how clients who speak to a CCF know it.
	host  string
	peers peerTable
	// unclaimed, if it is set, takes the datagrams that are of none of the peers.
	unclaimed func(*nodev1.Datagram)
}

func (o *outlet) open(rtp, rtcp *net.UDPConn) error {
	for kind, conn := range [...]*net.UDPConn{rtpPort: rtp, rtcpPort: rtcp} {
		socket, err := pacer.NewSocket(conn)
		if err != nil {
			return err
		}
		o.ports[kind] = port{conn, socket}
	}
	return nil
}

func (o *outlet) source() string {
	return net.JoinHostPort(o.host, strconv.Itoa(int(o.ports[rtpPort].number())))
}

// run reads both ports until ctx ends.
func (o *outlet) run(ctx context.Context) {
	var readers sync.WaitGroup
	for kind, p := range o.ports {
		readers.Go(func() { o.read(ctx, portKind(kind), p.conn) })
	}
	<-ctx.Done()
	for _, p := range o.ports {
		_ = p.conn.SetReadDeadline(time.Now())
	}
	readers.Wait()
}

func (o *outlet) read(ctx context.Context, kind portKind, conn *net.UDPConn) {
	datagram := make([]byte, maxDatagram)
	for ctx.Err() == nil {
		n, from, err := conn.ReadFromUDPAddrPort(datagram)
		if errors.Is(err, net.ErrClosed) {
			return
		}
		// Any other error is about one datagram, or is the deadline that comes with the end of ctx.
		from = netip.AddrPortFrom(from.Addr().Unmap(), from.Port())
		if err == nil && !o.peers.hear(kind, from, datagram[:n], time.Now()) && o.unclaimed != nil {
			o.unclaimed(&nodev1.Datagram{Source: from.String(), Rtcp: kind == rtcpPort, Data: slices.Clone(datagram[:n])})
		}
	}
}

// outletFor gives the shared ports to the streams that another CDF could carry on.
func (s *Streamer) outletFor(relayed string, client netip.Addr) *outlet {
	if s.shared != nil && relayed != "" && s.shared.ports[rtpPort].socket.Reaches(client) {
		return s.shared
	}
	return &s.outlet
}

// HearShared takes a datagram that arrived at another CDF's shared ports.
func (s *Streamer) HearShared(d *nodev1.Datagram) {
	kind := rtpPort
	if d.GetRtcp() {
		kind = rtcpPort
	}
	if from, err := netip.ParseAddrPort(d.GetSource()); err == nil && s.shared != nil {
		s.shared.peers.hear(kind, from, d.GetData(), time.Now())
	}
}
