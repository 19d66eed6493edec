package streamer

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"time"

	"github.com/spancast/spancast/internal/pacer"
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

func (s *Streamer) read(ctx context.Context, kind portKind, conn *net.UDPConn) {
	datagram := make([]byte, maxDatagram)
	for ctx.Err() == nil {
		n, from, err := conn.ReadFromUDPAddrPort(datagram)
		if errors.Is(err, net.ErrClosed) {
			return
		}
		// Any other error is about one datagram, or is the deadline that comes with the end of ctx.
		if err == nil {
			s.peers.hear(kind, netip.AddrPortFrom(from.Addr().Unmap(), from.Port()), datagram[:n], time.Now())
		}
	}
}
