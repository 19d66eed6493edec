//go:build !linux

package streamer

import "net"

// gather has nothing to do, since only Linux spreads a port's datagrams over its sockets.
func gather(*net.UDPConn) error { return nil }
