//go:build !linux

package rtsp

import "net"

// limitUnsent leaves the bound to the system's send buffer.
func limitUnsent(net.Conn) {}
