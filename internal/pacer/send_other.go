//go:build !linux

package pacer

import (
	"net/netip"
	"syscall"
)

type (
	route      = netip.AddrPort
	systemCall struct{}
)

func knowsGSO(syscall.RawConn) bool { return false }

func (s *Socket) route(_ Sender, to netip.AddrPort) route { return to }

// Send sends one datagram. The system chooses the source address.
func (s *Socket) Send(sender Sender, to netip.AddrPort, datagram []byte) error {
	return s.sendOn(s.route(sender, to), datagram)
}

func (s *Socket) sendOn(r route, datagram []byte) error {
	_, err := s.conn.WriteToUDPAddrPort(datagram, r)
	return err
}

// send has one packet in each message, as there is no GSO.
func (b *batch) send() {
	for i := range b.messages {
		m := &b.messages[i]
		_, err := b.socket.conn.WriteToUDPAddrPort(m.parts[0], m.track.route)
		b.countOne(m.track, m.parts[0], err)
	}
}
