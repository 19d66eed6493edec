package pacer

import (
	"cmp"
	"errors"
	"net/netip"
	"slices"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// drainMillis is the wait for room in a full send buffer. If the link takes nothing in that time,
// the rest of the batch is dropped.
const drainMillis = 2

// knowsGSO must be asked, since a kernel before 4.18 would send a message as one huge datagram.
func knowsGSO(raw syscall.RawConn) (known bool) {
	_ = raw.Control(func(fd uintptr) {
		_, err := unix.GetsockoptInt(int(fd), unix.SOL_UDP, unix.UDP_SEGMENT)
		known = err == nil
	})
	return known
}

// mmsghdr is the kernel's struct of that name.
type mmsghdr struct {
	header unix.Msghdr
	_      uint32
}

// systemCall is the memory for the arguments of a batch.
type systemCall struct {
	headers  [batchMessages]mmsghdr
	parts    [batchMessages][messageParts]unix.Iovec
	controls [batchMessages]control
	sendOn   func(fd uintptr) // bound once, so that a flush allocates nothing
}

// sendmmsg returns how many messages went, or the error of the first. The socket never blocks, so
// the scheduler is not told: it would hand the core to another thread in the middle of each batch.
func sendmmsg(fd uintptr, headers []mmsghdr) (int, error) {
	n, _, errno := unix.RawSyscall6(unix.SYS_SENDMMSG,
		fd, uintptr(unsafe.Pointer(&headers[0])), uintptr(len(headers)), unix.MSG_DONTWAIT, 0, 0)
	if errno != 0 {
		return 0, errno
	}
	return int(n), nil
}

func iovec(b []byte) unix.Iovec {
	v := unix.Iovec{Base: unsafe.SliceData(b)}
	v.SetLen(len(b))
	return v
}

func sendOne(fd uintptr, r *route, datagram []byte) error {
	_, err := sendmmsg(fd, []mmsghdr{{header: r.header([]unix.Iovec{iovec(datagram)}, 0, new(control))}})
	return err
}

// Send sends one datagram without waiting. from is as in StreamConfig.
func (s *Socket) Send(from netip.Addr, to netip.AddrPort, datagram []byte) error {
	r := s.route(from, to)
	var err error
	closed := s.raw.Control(func(fd uintptr) { err = sendOne(fd, &r, datagram) })
	return cmp.Or(closed, err)
}

func (b *batch) send() {
	call := &b.call
	for i := range b.messages {
		m := &b.messages[i]
		for n, part := range m.parts[:m.used] {
			call.parts[i][n] = iovec(part)
		}
		segment := 0
		if m.packets > 1 {
			segment = m.segment
		}
		call.headers[i].header = m.track.route.header(call.parts[i][:m.used], segment, &call.controls[i])
	}
	if call.sendOn == nil {
		call.sendOn = b.sendOn
	}
	// Control, unlike Write, lets every wheel use the socket at once.
	if err := b.socket.raw.Control(call.sendOn); err != nil {
		b.drop(b.messages)
	}
	clear(call.parts[:len(b.messages)])
	clear(call.headers[:len(b.messages)])
}

func (b *batch) sendOn(fd uintptr) {
	for next, waited := 0, false; next < len(b.messages); {
		n, err := sendmmsg(fd, b.call.headers[next:len(b.messages)])
		switch {
		case err == nil:
			for i := next; i < next+n; i++ {
				m := &b.messages[i]
				b.countSent(m.track, m.packets, m.bytes)
			}
			next, waited = next+n, false
		case !errors.Is(err, unix.EAGAIN):
			b.salvage(fd, &b.messages[next], err)
			next++
		case waited:
			b.drop(b.messages[next:])
			return
		default:
			waited = true
			_, _ = unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLOUT}}, drainMillis)
		}
	}
}

// salvage deals with a message that the kernel refused. GSO can fail on one route alone, for its
// MTU, its device or IPsec, so it is given up for that track, and only if single packets do go.
func (b *batch) salvage(fd uintptr, m *message, refusal error) {
	if m.packets == 1 || !errors.Is(refusal, unix.EIO) && !errors.Is(refusal, unix.EINVAL) && !errors.Is(refusal, unix.EMSGSIZE) {
		b.stats.Dropped += uint64(m.packets)
		return
	}
	for _, part := range m.parts[:m.used] {
		for packet := range slices.Chunk(part, m.segment) {
			err := sendOne(fd, &m.track.route, packet)
			b.countOne(m.track, packet, err)
			m.track.segmented = m.track.segmented && err != nil
		}
	}
}

func (b *batch) drop(messages []message) {
	for i := range messages {
		b.stats.Dropped += uint64(messages[i].packets)
	}
}
