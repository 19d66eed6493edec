package callflow

import (
	"context"
	"maps"
	"net"
	"net/netip"
	"net/url"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"google.golang.org/grpc"

	"github.com/spancast/spancast/integration/callflow/flow"
	"github.com/spancast/spancast/integration/rig"
	"github.com/spancast/spancast/internal/role"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	nodev1 "github.com/spancast/spancast/pkg/api/node/v1"
)

// CDN is a CDN as one procedure uses it.
type CDN struct {
	*site
	r      *Run
	number int
}

// Cluster returns the name of cluster n, counting from 1.
func (c *CDN) Cluster(n int) string { return c.clusters[n-1] }

// UE returns a viewer in the coverage zone of cluster n. Each procedure has its own, since many
// requests for one would be reported as irregular.
func (c *CDN) UE(n int) *commonv1.Ue {
	ip := zoneOf(n).Addr().As4()
	ip[3] = c.r.number
	return &commonv1.Ue{Ip: netip.AddrFrom4(ip).String()}
}

// Service adds an open delivery service until the procedure ends. settings are members of a YAML
// mapping in flow style, like "clusters: [c1], qos: {dscp: 34}".
func (c *CDN) Service(settings string) Service {
	c.r.Helper()
	service, err := c.addService(c.r.T, settings)
	c.r.Must(err)
	return service
}

// Dial connects to another door of the CDN, with the token.
func (c *CDN) Dial(address string) *grpc.ClientConn {
	c.r.Helper()
	conn, err := c.dial(c.r.T, address)
	c.r.Must(err)
	return conn
}

// Members returns the nodes of a role, by id. cluster may be empty, for all.
func (c *CDN) Members(r role.Role, cluster string) []*nodev1.Member {
	c.r.Helper()
	members, err := c.members(c.r.Context())
	c.r.Must(err)
	return slices.DeleteFunc(members, func(m *nodev1.Member) bool { return m.GetRole() != r || cluster != "" && m.GetCluster() != cluster })
}

// At returns the node that listens at a URL or at HOST:PORT.
func (c *CDN) At(address string) flow.Party {
	c.r.Helper()
	if parsed, err := url.Parse(address); err == nil && parsed.Host != "" {
		address = parsed.Host
	}
	listens := func(m *nodev1.Member) bool {
		return slices.ContainsFunc(slices.Collect(maps.Values(m.GetAddresses())), func(listener string) bool {
			return sameListener(listener[strings.LastIndex(listener, "/")+1:], address)
		})
	}
	// Asking again has the manager call every node, so it is only for one that has come since.
	members := c.first
	if !slices.ContainsFunc(members, listens) {
		var err error
		members, err = c.members(c.r.Context())
		c.r.Must(err)
	}
	i := slices.IndexFunc(members, listens)
	if i < 0 {
		c.r.Fatalf("no node listens at %s", address)
	}
	return c.Party(members[i].GetRole(), members[i].GetId())
}

func sameListener(advertised, address string) bool {
	host, port, _ := net.SplitHostPort(advertised)
	otherHost, otherPort, _ := net.SplitHostPort(address)
	if port != otherPort || host == otherHost {
		return port == otherPort
	}
	addresses, _ := net.LookupHost(host)
	return slices.Contains(addresses, otherHost)
}

// StartNode adds a node to a CDN of the procedure's own, or brings back one that was stopped, and
// waits until it is recording. flags must set the role's own ports to 0, and may give --cluster and --data.
func (c *CDN) StartNode(r role.Role, id string, flags ...string) *rig.Process {
	c.r.Helper()
	p, err := rig.Start(rig.Command(context.WithoutCancel(c.r.Context()), append([]string{
		role.Name(r), "--id=" + id, "--certs=" + filepath.Join(c.Up.Data, "certs"), "--etcd=" + c.Up.Node("etcd-1").Client,
		"--listen=127.0.0.1", "--peer-port=0", "--metrics-port=0", "--drain-timeout=1s",
	}, flags...)...))
	c.r.Must(err)
	stopAtEnd(c.r.T, p)
	c.r.Until(id+" is recording", func() bool { return p.Ended() || c.tape.hears(id) })
	if p.Ended() {
		c.r.Fatalf("%s did not start", id)
	}
	return p
}

// StopNode signals a node of a CDN that was started with --processes, and waits until it has gone.
func (c *CDN) StopNode(id string, signal syscall.Signal) {
	c.r.Helper()
	pid := c.Up.Node(id).PID
	if pid == 0 || pid == c.Up.PID {
		c.r.Fatalf("%s is no process of its own", id)
	}
	c.r.Must(syscall.Kill(pid, signal))
	c.r.Until(id+" has gone", func() bool { return !c.tape.hears(id) && syscall.Kill(pid, 0) != nil })
}
