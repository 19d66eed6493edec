package pacer

import (
	"fmt"
	"net"
	"net/netip"
	"syscall"
)

// sendBuffer is asked of the system for a Socket, since a tick's bursts are written faster than
// a link takes them.
const sendBuffer = 16 << 20

// Socket is a UDP socket that streams share. Its owner may go on reading from it.
type Socket struct {
	conn  *net.UDPConn
	raw   syscall.RawConn
	local netip.Addr
	gso   bool
}

// Sender is how packets leave a Socket.
type Sender struct {
	// From is the source address on a Socket that is bound to every address.
	From netip.Addr
	// DSCP is ignored off Linux.
	DSCP uint8
}

// NewSocket prepares conn, which must not be connected, for sending.
func NewSocket(conn *net.UDPConn) (*Socket, error) {
	local := conn.LocalAddr().(*net.UDPAddr).AddrPort()
	raw, err := conn.SyscallConn()
	if err != nil {
		return nil, fmt.Errorf("prepare UDP socket %s: %w", local, err)
	}
	// Linux cuts a size down to its limit, and other systems refuse it.
	for size := sendBuffer; size > ChunkSize && conn.SetWriteBuffer(size) != nil; {
		size /= 2
	}
	return &Socket{conn: conn, raw: raw, local: local.Addr().Unmap(), gso: knowsGSO(raw)}, nil
}

// Reaches reports whether the socket can send to an address of this family.
func (s *Socket) Reaches(to netip.Addr) bool {
	return s.local == netip.IPv6Unspecified() || to.IsValid() && s.local.Is4() == to.Is4()
}
