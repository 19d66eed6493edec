// Package directreturn is direct server return, for triangular downloads (TS 182 019 7.6.1.3).
//
// A viewer connects to an address of the CCF, whose Forwarder takes the packets past its own TCP.
// The port says which CDF they are for. That CDF's Receiver gives them to its kernel with their
// source unchanged, and the kernel answers the viewer from the CCF's address. How a Packet gets from
// one to the other is left to the roles.
//
// All that either side sets up belongs to a descriptor, and so goes with its process.
package directreturn

import "net/netip"

const (
	// Ports is the size of a Forwarder's range, and so the most CDFs that it can serve.
	Ports = 1000
	// Advertised is the name in a member's addresses that says it takes part. A CCF gives its
	// triangular address under it, and a CDF the address at which packets reach it.
	Advertised = "triangular"
)

// Packet is an IP packet to the virtual address, without its header.
type Packet struct {
	Source netip.Addr
	// Payload is a TCP segment, or else an ICMP message about one that was too large.
	Payload []byte
	ICMP    bool
}
