package rtsp

import (
	"net"
	"syscall"

	"golang.org/x/sys/unix"
)

// maxUnsent bounds what the kernel holds beyond the bytes in flight.
const maxUnsent = 128 << 10

// limitUnsent stops the kernel from gathering megabytes for a stalled viewer, who would get them
// as a flood and ahead of any reply. Unlike a small send buffer it does not cap a long path's rate.
func limitUnsent(socket net.Conn) {
	conn, ok := socket.(syscall.Conn)
	if !ok {
		return
	}
	if raw, err := conn.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) {
			_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, maxUnsent)
		})
	}
}
