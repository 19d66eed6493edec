package directreturn

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"net"
	"net/netip"
	"slices"
	"syscall"

	"github.com/cespare/xxhash/v2"
	"golang.org/x/sync/errgroup"
)

// Forwarder takes the packets that are sent to a range of ports at one of this machine's addresses.
type Forwarder struct {
	virtual   netip.Addr
	first     uint16
	tcp, icmp *net.IPConn
}

// NewForwarder needs CAP_NET_RAW, and CAP_NET_ADMIN where the kernel asks that of a filter on a TCP
// socket. The range has Ports ports.
func NewForwarder(ctx context.Context, virtual netip.Addr, first uint16) (*Forwarder, error) {
	if virtual = virtual.Unmap(); !virtual.IsGlobalUnicast() || virtual.Zone() != "" {
		return nil, fmt.Errorf("a CDF cannot answer from %s; give an address by which viewers reach this machine", virtual)
	}
	f := &Forwarder{virtual: virtual, first: first}
	switch err := f.open(ctx); {
	case errors.Is(err, syscall.EPERM):
		return nil, errors.New("triangular downloads need the capabilities CAP_NET_RAW and CAP_NET_ADMIN on a CCF; " +
			"grant them, as by systemd's AmbientCapabilities or docker run --cap-add")
	case errors.Is(err, syscall.EADDRNOTAVAIL):
		return nil, fmt.Errorf("this machine does not have the address %s", virtual)
	case err != nil:
		return nil, err
	}
	return f, nil
}

// Reserve takes a free port of the range, and keeps this machine's TCP from answering on it until
// held is closed. A name gets the same port each time, unless that is taken.
func (f *Forwarder) Reserve(ctx context.Context, name string) (at netip.AddrPort, held io.Closer, err error) {
	start := xxhash.Sum64String(name) % Ports
	for i := range uint64(Ports) {
		at = netip.AddrPortFrom(f.virtual, f.first+uint16((start+i)%Ports))
		if held, err = listenDeaf(ctx, at); !errors.Is(err, syscall.EADDRINUSE) {
			return at, held, err
		}
	}
	return at, nil, fmt.Errorf("all %d ports from %d are in use", Ports, f.first)
}

// Run gives each sound packet to take, which may keep it, until ctx ends. Two calls of take can overlap.
func (f *Forwarder) Run(ctx context.Context, take func(port uint16, p Packet)) error {
	readers, reading := errgroup.WithContext(ctx)
	defer context.AfterFunc(reading, func() { _ = f.Close() })()
	readers.Go(func() error { return f.read(f.tcp, take) })
	readers.Go(func() error { return f.read(f.icmp, take) })
	if err := readers.Wait(); ctx.Err() == nil {
		return fmt.Errorf("read the packets to %s: %w", f.virtual, err)
	}
	return nil
}

func (f *Forwarder) read(from *net.IPConn, take func(uint16, Packet)) error {
	buffer := make([]byte, math.MaxUint16)
	for {
		n, sender, err := from.ReadFromIP(buffer)
		if err != nil {
			return err
		}
		source, _ := netip.AddrFromSlice(sender.IP)
		p := Packet{Source: source.Unmap(), Payload: buffer[:n], ICMP: from == f.icmp}
		if port, ok := p.port(f.virtual); ok && (p.ICMP || segment(p.Payload).settleChecksum(p.Source, f.virtual)) {
			p.Payload = slices.Clone(p.Payload)
			take(port, p)
		}
	}
}

// Close may be called more than once.
func (f *Forwarder) Close() error {
	_, _ = f.tcp.Close(), f.icmp.Close()
	return nil
}
