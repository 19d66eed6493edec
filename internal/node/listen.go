package node

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strconv"
	"syscall"
)

// Host returns the name or address under which others reach the interface.
func (i Interface) Host() (string, error) {
	if i.Advertise != "" {
		if _, err := netip.ParseAddr(i.Advertise); err != nil && !hostPattern.MatchString(i.Advertise) {
			return "", fmt.Errorf("%q is neither a host name nor an IP address; leave out any scheme or port", i.Advertise)
		}
		return i.Advertise, nil
	}
	if !i.Listen.IsUnspecified() {
		return i.Listen.String(), nil
	}
	addresses, err := net.InterfaceAddrs()
	if err != nil {
		return "", err
	}
	best := "127.0.0.1"
	for _, address := range addresses {
		prefix, err := netip.ParsePrefix(address.String())
		switch ip := prefix.Addr(); {
		case err != nil || !ip.IsGlobalUnicast():
		case ip.Is4():
			return ip.String(), nil
		case i.Listen.Is6():
			best = ip.String()
		}
	}
	return best, nil
}

// Address returns the advertised form of a bound address.
func (i Interface) Address(bound net.Addr) string {
	_, port, _ := net.SplitHostPort(bound.String())
	return net.JoinHostPort(i.Advertise, port)
}

// Bind opens a TCP port, or any free one for 0. name is that of the port's flag, such as "http".
func (i Interface) Bind(name string, port uint16) (net.Listener, error) {
	listener, err := net.ListenTCP("tcp", net.TCPAddrFromAddrPort(netip.AddrPortFrom(i.Listen, port)))
	if err != nil {
		return nil, i.Explain(name, port, err)
	}
	return listener, nil
}

// Explain gives the cause and the fix of a failure to open a port.
func (i Interface) Explain(name string, port uint16, err error) error {
	return &PortError{Name: name, Address: net.JoinHostPort(i.Listen.String(), strconv.Itoa(int(port))), Err: err}
}

// PortError is a failure to open a port.
type PortError struct {
	Name, Address string
	Err           error
}

// Cause says what is wrong, without a fix.
func (e *PortError) Cause() string {
	cause := e.Err.Error()
	switch {
	case errors.Is(e.Err, syscall.EADDRINUSE):
		cause = "the port is already in use by another program"
	case errors.Is(e.Err, syscall.EADDRNOTAVAIL):
		cause = "this machine does not have that address"
	case errors.Is(e.Err, syscall.EACCES):
		cause = "ports below 1024 need root or CAP_NET_BIND_SERVICE"
	}
	return fmt.Sprintf("cannot listen on %s for %s: %s", e.Address, e.Name, cause)
}

// ListenFlag names the flag that gave the address.
func (e *PortError) ListenFlag() string {
	if e.Name == "partner" {
		return "--partner-listen"
	}
	return "--listen"
}

func (e *PortError) Error() string {
	if errors.Is(e.Err, syscall.EADDRNOTAVAIL) {
		return e.Cause() + "; choose another with " + e.ListenFlag()
	}
	return fmt.Sprintf("%s; choose another with --%s-port", e.Cause(), e.Name)
}

func (e *PortError) Unwrap() error { return e.Err }
