package directreturn

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"
)

const tunPath = "/dev/net/tun"

// CheckReceiver says what this process lacks to make a Receiver, if anything.
func CheckReceiver() error {
	device, link, err := openDevice()
	if err != nil {
		return err
	}
	return errors.Join(loosenSourceCheck(link), device.Close())
}

// openDevice makes a TUN device. The kernel removes it and its routes when the file is closed.
func openDevice() (*os.File, netlink.Link, error) {
	const needs = "triangular downloads need the capability CAP_NET_ADMIN and " + tunPath + " on a CDF"
	request, err := unix.NewIfreq("spancast%d")
	if err != nil {
		return nil, nil, err
	}
	fd, err := unix.Open(tunPath, unix.O_RDWR|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, nil, fmt.Errorf("%s, which cannot be opened: %w; pass it in, as by docker run --device %s", needs, err, tunPath)
	}
	device := os.NewFile(uintptr(fd), tunPath)
	request.SetUint16(unix.IFF_TUN | unix.IFF_NO_PI)
	var link netlink.Link
	switch err = unix.IoctlIfreq(fd, unix.TUNSETIFF, request); {
	case errors.Is(err, unix.EPERM):
		err = errors.New(needs + "; grant it, as by systemd's AmbientCapabilities or docker run --cap-add")
	case err == nil:
		link, err = netlink.LinkByName(request.Name())
	}
	if err != nil {
		return nil, nil, errors.Join(err, device.Close())
	}
	return device, link, nil
}

func (r *Receiver) open(ctx context.Context) (err error) {
	var link netlink.Link
	if r.device, link, err = openDevice(); err != nil {
		return err
	}
	if err = r.route(link); err == nil {
		r.Listener, err = r.listen(ctx, link)
	}
	if err != nil {
		return errors.Join(err, r.device.Close())
	}
	return nil
}

// route has the kernel keep the packets to the virtual address, without owning that address.
func (r *Receiver) route(link netlink.Link) error {
	if err := netlink.LinkSetUp(link); err != nil {
		return fmt.Errorf("bring %s up: %w", link.Attrs().Name, err)
	}
	local := &netlink.Route{
		LinkIndex: link.Attrs().Index, Dst: netlink.NewIPNet(r.at.Addr().AsSlice()),
		Table: unix.RT_TABLE_LOCAL, Type: unix.RTN_LOCAL, Scope: netlink.SCOPE_HOST,
	}
	if r.at.Addr().Is4() {
		// Linux answers ARP for whatever it routes to itself, which would draw the viewers' packets
		// away from the CCF. ARP has no TOS, so it never finds this route, and no sysctl has to change.
		local.Tos = forwardedTOS
		// A device with no address fails even the loose check of sources. This is the dummy of RFC 7600.
		dummy := &netlink.Addr{IPNet: netlink.NewIPNet(net.IPv4(192, 0, 0, 8)), Scope: unix.RT_SCOPE_HOST}
		if err := errors.Join(netlink.AddrAdd(link, dummy), loosenSourceCheck(link)); err != nil {
			return fmt.Errorf("set %s up: %w", link.Attrs().Name, err)
		}
	}
	if err := netlink.RouteAppend(local); err != nil {
		return fmt.Errorf("add a local route: %w", err)
	}
	return nil
}

// loosenSourceCheck lets in by link what is answered by another device. The larger of a device's
// rp_filter and that of "all" counts, so only link's has to change.
func loosenSourceCheck(link netlink.Link) error {
	const strict, loose = "1", "2"
	setting := func(device string) string { return "/proc/sys/net/ipv4/conf/" + device + "/rp_filter" }
	read := func(device string) string {
		value, _ := os.ReadFile(setting(device))
		return strings.TrimSpace(string(value))
	}
	name := link.Attrs().Name
	if err := os.WriteFile(setting(name), []byte(loose), 0); err != nil && max(read("all"), read(name)) == strict {
		return fmt.Errorf("strict rp_filter would drop forwarded packets: %w; set net.ipv4.conf.default.rp_filter=2", err)
	}
	return nil
}

// listen binds an address that is not this machine's. Connections inherit the filter, so a
// neighbour cannot go round the CCF by sending to this machine's link address.
func (r *Receiver) listen(ctx context.Context, link netlink.Link) (net.Listener, error) {
	level, transparent := unix.SOL_IP, unix.IP_TRANSPARENT
	if r.at.Addr().Is6() {
		level, transparent = unix.SOL_IPV6, unix.IPV6_TRANSPARENT
	}
	return prepared(func(socket int) error {
		return errors.Join(unix.SetsockoptInt(socket, level, transparent, 1), attach(socket,
			bpf.LoadExtension{Num: bpf.ExtInterfaceIndex},
			bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: uint32(link.Attrs().Index), SkipTrue: 1},
			pass, drop))
	}).Listen(ctx, "tcp", r.at.String())
}
