// Package dscp marks the packets of TCP connections (RFC 2474).
package dscp

import (
	"net"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
)

// Field returns the IP header's byte for a code point. Its two low bits are ECN's.
func Field(code uint8) int { return int(code) << 2 }

// Mark sets the code point of all that conn sends from now on. A connection that cannot be marked
// still delivers, so there is no error.
func Mark(conn net.Conn, code uint8) {
	// The peer decides: an IPv4 client of a dual-stack socket gets IPv4 packets.
	switch peer, ok := conn.RemoteAddr().(*net.TCPAddr); {
	case !ok:
	case peer.IP.To4() == nil:
		_ = ipv6.NewConn(conn).SetTrafficClass(Field(code))
	default:
		_ = ipv4.NewConn(conn).SetTOS(Field(code))
	}
}
