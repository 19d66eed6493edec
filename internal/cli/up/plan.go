package up

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"github.com/spancast/spancast/internal/config"
	"github.com/spancast/spancast/internal/node"
	"github.com/spancast/spancast/internal/partner"
	"github.com/spancast/spancast/internal/pki"
	"github.com/spancast/spancast/internal/role"
)

// The documented ports.
const (
	ManagerRESTPort = 7070
	ManagerGRPCPort = 7071
	IPTVRESTPort    = 7080
	IPTVGRPCPort    = 7081
	RouterHTTPPort  = 8080
	RouterRTSPPort  = 8554
	CDFHTTPPort     = 8081
	CDFRTSPPort     = 8555
	CDFRTPPort      = 8800
	CDFUploadPort   = 9300
	CCFHTTPPort     = 9080
	CCFRTSPPort     = 9554
	// PartnerPorts plus a role's number in the Role enum is its port for partners.
	PartnerPorts = 7300
	// morePartnerPorts is the first of those for a role's further nodes on one machine.
	morePartnerPorts = 7310
)

const (
	// maxCDFs is what fits between the documented ports, and in 127.0.0.x.
	maxCDFs = 200
	// firstCDFAddress is the x of the first CDF's 127.0.0.x.
	firstCDFAddress = 11
	// drainTimeout is short, for someone who has pressed Ctrl-C.
	drainTimeout = "5s"
)

// spec is how to start one node.
type spec struct {
	role   role.Role
	id     string
	public node.Interface
	ports  []port
	flags  []string
}

type port struct {
	name   string
	number int
}

func (o *options) certs() pki.Dir { return pki.Dir(filepath.Join(o.data, "certs")) }

func (o *options) readyFile(id string) string { return filepath.Join(o.data, "run", id+".json") }

// plan returns the nodes in the order in which they stop, which has etcd last.
func (o *options) plan(regions []config.Region) ([]spec, error) {
	if o.clusters*o.cdfs > maxCDFs {
		return nil, fmt.Errorf("%d clusters of %d CDFs are more than the %d CDFs that one machine can run", o.clusters, o.cdfs, maxCDFs)
	}
	local := node.Interface{Listen: Loopback, Advertise: Loopback.String()}
	data := func(id string) string { return "--data=" + filepath.Join(o.data, id) }
	noTLS := "--no-tls=" + strconv.FormatBool(o.noTLS)
	specs := []spec{
		{role.IPTV, "iptv-1", o.public, []port{{"rest", IPTVRESTPort}, {"grpc", IPTVGRPCPort}}, []string{noTLS}},
		{role.Manager, "manager-1", o.public, []port{{"rest", ManagerRESTPort}, {"grpc", ManagerGRPCPort}}, []string{noTLS, "--open-by-default"}},
		{role.CDNCF, "cdncf-1", o.public, []port{{"http", RouterHTTPPort}, {"rtsp", RouterRTSPPort}}, nil},
	}
	// The first region has the door and the documented ports.
	for i, region := range regions {
		flag := "--region=" + string(region.Name)
		if i == 0 {
			specs[0].flags, specs[2].flags = append(specs[0].flags, flag), []string{flag}
		} else {
			specs = append(specs, spec{role.CDNCF, fmt.Sprint("cdncf-", i+1), o.public, []port{{"http", 0}, {"rtsp", 0}}, []string{flag}})
		}
	}
	var controllers []spec
	for c := range o.clusters {
		cluster := fmt.Sprintf("c%d", c+1)
		controllers = append(controllers, spec{role.CCF, cluster + "-ccf-1", o.public, []port{{"http", CCFHTTPPort + c}, {"rtsp", CCFRTSPPort + c}}, []string{"--cluster=" + cluster}})
		for d := range o.cdfs {
			id := fmt.Sprintf("%s-%d", cluster, d+1)
			public, shift := o.placeCDF(c*o.cdfs + d)
			specs = append(specs, spec{
				role.CDF, id, public,
				[]port{{"http", CDFHTTPPort + shift}, {"rtsp", CDFRTSPPort + shift}, {"rtp", CDFRTPPort + 2*shift}, {"upload", CDFUploadPort + shift}},
				append(o.capacityFlags(), "--cluster="+cluster, data(id)),
			})
		}
	}
	return o.forPartners(append(append(specs, controllers...),
		spec{role.COF, "cof-1", local, nil, []string{data("cof-1")}},
		spec{role.ALF, "alf-1", local, nil, nil},
		spec{role.Etcd, "etcd-1", local, nil, []string{data("etcd-1"), "--client-port=0", "--raft-port=0"}},
	)), nil
}

// MeetsPartners reports whether a role can have a port for partner CDNs.
func MeetsPartners(r role.Role) bool {
	return slices.Contains([]role.Role{role.CDNCF, role.ALF, role.CDF, role.COF}, r)
}

// forPartners gives the nodes their ports for partners, which all have the same address.
func (o *options) forPartners(specs []spec) []spec {
	seen, next := map[role.Role]bool{}, morePartnerPorts
	for i, s := range specs {
		if !o.partner.Listen.IsValid() || !MeetsPartners(s.role) {
			continue
		}
		number := PartnerPorts + int(s.role)
		if seen[s.role] {
			number, next = next, next+1
		}
		seen[s.role] = true
		specs[i].ports = append(specs[i].ports, port{partner.Listener, number})
		specs[i].flags = append(specs[i].flags, "--partner-listen="+o.partner.Listen.String(), "--partner-advertise="+o.partner.Advertise)
	}
	return specs
}

func (o *options) capacityFlags() []string {
	c := o.capacity
	return []string{
		fmt.Sprintf("--store-size=%dB", o.storeSize), fmt.Sprint("--max-sessions=", c.Sessions), fmt.Sprint("--reserve-percent=", c.ReservePercent),
		fmt.Sprint("--max-bit-rate=", config.BitRate(c.BitRate)), fmt.Sprint("--best-effort-floor=", config.BitRate(c.Floor)),
	}
}

// placeCDF gives CDF number n an address of its own on loopback, so that DNS can tell the CDFs
// apart. Elsewhere they share an address, and their ports are shifted.
func (o *options) placeCDF(n int) (public node.Interface, shift int) {
	own := netip.AddrFrom4([4]byte{127, 0, 0, byte(firstCDFAddress + n)})
	if o.public.Listen == Loopback && o.public.Advertise == Loopback.String() {
		public = node.Interface{Listen: own, Advertise: own.String()}
		if probe, err := public.Bind("", 0); err == nil {
			_ = probe.Close()
			return public, 0
		}
	}
	return o.public, n
}

// args returns a node's command line. Roles meet each other on loopback only, on free ports.
func (o *options) args(s spec, etcd string) []string {
	args := append([]string{
		role.Name(s.role), "--id=" + s.id, "--certs=" + string(o.certs()), "--ready-file=" + o.readyFile(s.id),
		"--listen=" + s.public.Listen.String(), "--advertise=" + s.public.Advertise,
		"--peer-listen=" + Loopback.String(), "--peer-advertise=" + Loopback.String(), "--peer-port=0", "--metrics-port=0",
		"--log-level=" + o.telemetry.LogLevel, "--log-format=" + o.telemetry.LogFormat, "--otlp-endpoint=" + o.telemetry.OTLPEndpoint,
	}, s.flags...)
	if os.Getenv("SPANCAST_DRAIN_TIMEOUT") == "" {
		args = append(args, "--drain-timeout="+drainTimeout)
	}
	if s.role == role.IPTV && o.freePorts {
		args = append(args, "--sip-port=0")
	}
	if s.role != role.Etcd {
		args = append(args, "--etcd="+etcd)
	}
	for _, p := range s.ports {
		args = append(args, fmt.Sprintf("--%s-port=%d", p.name, o.number(p)))
	}
	return args
}

func (o *options) number(p port) uint16 {
	if o.freePorts {
		return 0
	}
	return uint16(p.number)
}

// checkPorts finds a port that is taken before anything has started.
func (o *options) checkPorts(specs []spec) error {
	for _, s := range specs {
		for _, p := range s.ports {
			on := s.public
			if p.name == partner.Listener {
				on = o.partner
			}
			if failure, ok := errors.AsType[*node.PortError](probe(on, p.name, o.number(p))); ok {
				return explainPort(s.role, failure)
			}
		}
	}
	return nil
}

// explainPort gives a fix in terms of up's own flags.
func explainPort(r role.Role, failure *node.PortError) error {
	flag := failure.ListenFlag()
	failure.Name = fmt.Sprintf("the %s's %s", role.Name(r), strings.ToUpper(failure.Name))
	if errors.Is(failure, syscall.EADDRINUSE) {
		return fmt.Errorf("%s; stop that program, or run with --free-ports", failure.Cause())
	}
	return fmt.Errorf("%s; choose another address with %s", failure.Cause(), flag)
}

func probe(on node.Interface, name string, number uint16) error {
	if name != "rtp" || number == 0 {
		listener, err := on.Bind(name, number)
		if err != nil {
			return err
		}
		return listener.Close()
	}
	for _, number := range []uint16{number, number + 1} {
		conn, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.AddrPortFrom(on.Listen, number)))
		if err != nil {
			return on.Explain(name, number, err)
		}
		_ = conn.Close()
	}
	return nil
}
