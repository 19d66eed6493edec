package pacer

import (
	"encoding/binary"
	"net"
	"net/netip"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/spancast/spancast/internal/dscp"
)

// route is a destination and a Sender, laid out for the kernel.
type route struct {
	name     unix.RawSockaddrInet6 // or the shorter RawSockaddrInet4
	nameSize uint32
	options  []byte // control messages
}

// route names the source on a socket that is bound to every address: clients and their firewalls
// drop media that comes from another address than the one they spoke to. Linux takes an IPv4
// destination as it is on a dual-stack socket.
func (s *Socket) route(sender Sender, to netip.AddrPort) route {
	r, from := route{options: marking(sender.DSCP, to.Addr())}, sender.From
	nameSource := s.local.IsUnspecified() && from.IsValid() && from.Is4() == to.Addr().Is4()
	port := binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, to.Port()))
	if to.Addr().Is4() {
		*(*unix.RawSockaddrInet4)(unsafe.Pointer(&r.name)) = unix.RawSockaddrInet4{
			Family: unix.AF_INET, Port: port, Addr: to.Addr().As4(),
		}
		r.nameSize = unix.SizeofSockaddrInet4
		if nameSource {
			r.options = append(r.options, unix.PktInfo4(&unix.Inet4Pktinfo{Spec_dst: from.As4()})...)
		}
		return r
	}
	r.name = unix.RawSockaddrInet6{Family: unix.AF_INET6, Port: port, Addr: to.Addr().As16(), Scope_id: scopeOf(to.Addr())}
	r.nameSize = unix.SizeofSockaddrInet6
	if nameSource {
		r.options = append(r.options, unix.PktInfo6(&unix.Inet6Pktinfo{Addr: from.As16(), Ifindex: r.name.Scope_id})...)
	}
	return r
}

// marking returns the control message for a code point, which streams that share a socket need.
func marking(code uint8, to netip.Addr) []byte {
	if code == 0 {
		return nil
	}
	message := make([]byte, unix.CmsgSpace(4))
	header := (*unix.Cmsghdr)(unsafe.Pointer(&message[0]))
	if header.Level, header.Type = unix.IPPROTO_IP, unix.IP_TOS; !to.Is4() {
		header.Level, header.Type = unix.IPPROTO_IPV6, unix.IPV6_TCLASS
	}
	header.SetLen(unix.CmsgLen(4))
	binary.NativeEndian.PutUint32(message[unix.CmsgLen(0):], uint32(dscp.Field(code)))
	return message
}

func scopeOf(addr netip.Addr) uint32 {
	if addr.Zone() == "" {
		return 0
	}
	link, err := net.InterfaceByName(addr.Zone())
	if err != nil {
		return 0
	}
	return uint32(link.Index)
}

// control has room for a route's options and a segment size.
type control struct {
	_     [0]unix.Cmsghdr // for its alignment
	bytes [88]byte
}

// header describes a message on the route. The kernel cuts it into segments unless segment is zero.
func (r *route) header(parts []unix.Iovec, segment int, c *control) unix.Msghdr {
	h := unix.Msghdr{Name: (*byte)(unsafe.Pointer(&r.name)), Namelen: r.nameSize, Iov: &parts[0]}
	h.SetIovlen(len(parts))
	size := copy(c.bytes[:], r.options)
	if segment > 0 {
		option := (*unix.Cmsghdr)(unsafe.Pointer(&c.bytes[size]))
		option.Level, option.Type = unix.SOL_UDP, unix.UDP_SEGMENT
		option.SetLen(unix.CmsgLen(2))
		binary.NativeEndian.PutUint16(c.bytes[size+unix.CmsgLen(0):], uint16(segment))
		size += unix.CmsgSpace(2)
	}
	if size > 0 {
		h.Control = &c.bytes[0]
		h.SetControllen(size)
	}
	return h
}
