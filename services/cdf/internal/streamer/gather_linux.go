package streamer

import (
	"cmp"
	"net"

	"golang.org/x/sys/unix"
)

// gather has one of the sockets that share a port take all its datagrams, and another once that one is
// closed. Linux would spread them by source port, and so lose the order of a client's hole punches.
func gather(conn *net.UDPConn) error {
	raw, err := conn.SyscallConn()
	if err != nil {
		return err
	}
	chooseFirst := unix.SockFprog{Len: 1, Filter: &unix.SockFilter{Code: unix.BPF_RET | unix.BPF_K}}
	var refusal error
	err = raw.Control(func(fd uintptr) {
		refusal = unix.SetsockoptSockFprog(int(fd), unix.SOL_SOCKET, unix.SO_ATTACH_REUSEPORT_CBPF, &chooseFirst)
	})
	return cmp.Or(err, refusal)
}
