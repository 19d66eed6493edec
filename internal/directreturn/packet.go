package directreturn

import (
	"encoding/binary"
	"math"
	"net/netip"
)

const (
	ipv4Header = 20
	ipv6Header = 40
	tcpHeader  = 20
	icmpHeader = 8
	maxPayload = math.MaxUint16 - ipv4Header

	protocolICMP   = 1
	protocolTCP    = 6
	protocolICMPv6 = 58

	flagFIN = 0x01
	flagSYN = 0x02
	flagRST = 0x04
	flagACK = 0x10

	// forwardedTOS marks the IPv4 packets that a Receiver makes. It is DSCP 7, which RFC 2474 keeps
	// for local use.
	forwardedTOS = 0x1c
	hopLimit     = 64
)

var be = binary.BigEndian

// segment is a TCP segment that has at least a whole header.
type segment []byte

func (s segment) sourcePort() uint16   { return be.Uint16(s) }
func (s segment) acknowledged() uint32 { return be.Uint32(s[8:]) }
func (s segment) has(flags byte) bool  { return s[13]&flags != 0 }

// port returns the port of the virtual address that p is about. It is false for a packet that a
// CDF has no use for.
func (p Packet) port(virtual netip.Addr) (uint16, bool) {
	switch {
	case p.Source.BitLen() != virtual.BitLen() || len(p.Payload) > maxPayload:
		return 0, false
	case p.ICMP:
		return tooLargeFrom(p.Payload, virtual)
	case len(p.Payload) < tcpHeader:
		return 0, false
	}
	return be.Uint16(p.Payload[2:]), true
}

// tooLargeFrom returns the source port of the segment that a message of path MTU discovery quotes
// (RFC 1191, RFC 8201). Routers send those to the CCF, and the CDF would stall without them.
func tooLargeFrom(message []byte, virtual netip.Addr) (uint16, bool) {
	const unreachable, fragmentationNeeded, packetTooBig = 3, 4, 2
	if len(message) < icmpHeader+ipv4Header {
		return 0, false
	}
	var source netip.Addr
	var tcp int
	switch quoted := message[icmpHeader:]; {
	case message[0] == unreachable && message[1] == fragmentationNeeded && virtual.Is4() && quoted[9] == protocolTCP:
		source, tcp = netip.AddrFrom4([4]byte(quoted[12:])), icmpHeader+4*int(quoted[0]&0xf)
	case message[0] == packetTooBig && virtual.Is6() && len(quoted) >= ipv6Header && quoted[6] == protocolTCP:
		source, tcp = netip.AddrFrom16([16]byte(quoted[8:])), icmpHeader+ipv6Header
	}
	if source != virtual || len(message) < tcp+2 {
		return 0, false
	}
	return be.Uint16(message[tcp:]), true
}

// settleChecksum reports whether s is undamaged, and leaves it with a whole checksum. A segment
// that the kernel has merged, or that came from a virtual device, has that of the pseudo-header alone.
func (s segment) settleChecksum(from, to netip.Addr) bool {
	pseudo := sum(sum(fold(protocolTCP+uint64(len(s))), from.AsSlice()), to.AsSlice())
	switch field := s[16:18]; {
	case sum(pseudo, s) == math.MaxUint16:
		return true
	case be.Uint16(field) == pseudo:
		be.PutUint16(field, ^sum(0, s))
		return true
	}
	return false
}

// sum adds data to a sum in ones' complement (RFC 1071).
func sum(start uint16, data []byte) uint16 {
	total := uint64(start)
	for ; len(data) >= 2; data = data[2:] {
		total += uint64(be.Uint16(data))
	}
	if len(data) == 1 {
		total += uint64(data[0]) << 8
	}
	return fold(total)
}

func fold(total uint64) uint16 {
	for total > math.MaxUint16 {
		total = total>>16 + total&math.MaxUint16
	}
	return uint16(total)
}

// appendIP appends p as an IP packet. The header is made anew, so that whatever a CCF sends can
// reach nothing but the virtual address.
func (p Packet) appendIP(b []byte, virtual netip.Addr) []byte {
	protocol := byte(protocolTCP)
	if virtual.Is6() {
		if p.ICMP {
			protocol = protocolICMPv6
		}
		b = be.AppendUint16(append(b, 6<<4, 0, 0, 0), uint16(len(p.Payload)))
		b = append(append(append(b, protocol, hopLimit), p.Source.AsSlice()...), virtual.AsSlice()...)
		return append(b, p.Payload...)
	}
	if p.ICMP {
		protocol = protocolICMP
	}
	start := len(b)
	b = be.AppendUint16(append(b, 4<<4|ipv4Header/4, forwardedTOS), uint16(ipv4Header+len(p.Payload)))
	b = append(append(append(b, 0, 0, 0, 0, hopLimit, protocol, 0, 0), p.Source.AsSlice()...), virtual.AsSlice()...)
	be.PutUint16(b[start+10:], ^sum(0, b[start:]))
	return append(b, p.Payload...)
}
