package ims

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
)

// Peers is the networks that SIP may come from and go to. It is a flag's value.
type Peers []netip.Prefix

// Set adds addresses and networks, parted by commas.
func (p *Peers) Set(text string) error {
	var more Peers
	for item := range strings.SplitSeq(text, ",") {
		item = strings.TrimSpace(item)
		network, err := netip.ParsePrefix(item)
		if ip, notIP := netip.ParseAddr(item); notIP == nil {
			network, err = ip.Unmap().Prefix(ip.Unmap().BitLen())
		}
		switch {
		case item == "":
		case err != nil || network.Addr().Is4In6():
			return fmt.Errorf("%q is neither an address like 192.0.2.7 nor a network like 192.0.2.0/24; leave out any port", item)
		case network != network.Masked():
			return fmt.Errorf("%q has bits set beyond its length; write %s or %s", item, network.Masked(), network.Addr())
		default:
			more = append(more, network)
		}
	}
	*p = append(*p, more...)
	return nil
}

// Type names the value in a command's help.
func (*Peers) Type() string { return "networks" }

func (p *Peers) String() string {
	items := make([]string, len(*p))
	for i, network := range *p {
		items[i] = network.String()
	}
	return strings.Join(items, ",")
}

func (p *Peers) has(ip netip.Addr) bool {
	return slices.ContainsFunc(*p, func(network netip.Prefix) bool { return network.Contains(ip.Unmap().WithZone("")) })
}

// hasAddress is has for IP:PORT.
func (p *Peers) hasAddress(address string) bool {
	parsed, err := netip.ParseAddrPort(address)
	return err == nil && p.has(parsed.Addr())
}
