package directreturn

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
)

// Receiver serves one port of another machine's address, from the packets that it is given.
type Receiver struct {
	// Listener accepts the viewers. Their connections hear no packet but those given to Take.
	Listener net.Listener

	at     netip.AddrPort
	device *os.File
	packet []byte
}

// NewReceiver needs CAP_NET_ADMIN and /dev/net/tun.
func NewReceiver(ctx context.Context, at netip.AddrPort) (*Receiver, error) {
	r := &Receiver{at: at}
	if err := r.open(ctx); err != nil {
		return nil, fmt.Errorf("answer from %s: %w", at, err)
	}
	return r, nil
}

// Take gives a packet to this machine's TCP. It refuses one that is not for the receiver's port.
// Calls must not overlap.
func (r *Receiver) Take(p Packet) error {
	if port, ok := p.port(r.at.Addr()); !ok || port != r.at.Port() {
		return errors.New("the packet is not for " + r.at.String())
	}
	r.packet = p.appendIP(r.packet[:0], r.at.Addr())
	_, err := r.device.Write(r.packet)
	return err
}

// Close undoes NewReceiver.
func (r *Receiver) Close() error {
	_ = r.Listener.Close() // its server has usually closed it
	return r.device.Close()
}
