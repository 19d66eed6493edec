// Package node is the life of one role's process: it starts, registers, serves and drains in the
// same way whatever the role.
package node

import (
	"context"
	"errors"
	"net"
	"runtime/debug"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/health"
	healthv1 "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/spancast/spancast/internal/etcdkv"
	"github.com/spancast/spancast/internal/membership"
	"github.com/spancast/spancast/internal/pki"
	"github.com/spancast/spancast/internal/role"
	"github.com/spancast/spancast/internal/rpc"
	"github.com/spancast/spancast/internal/telemetry"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	nodev1 "github.com/spancast/spancast/pkg/api/node/v1"
)

// Node is what a role builds on. Its methods are for the role's setup function.
type Node struct {
	*telemetry.Telemetry
	Config   Config
	Identity *pki.Identity
	Etcd     *clientv3.Client
	View     *membership.View
	Peers    *membership.Dialer
	// Server takes the services that the role offers its peers.
	Server *grpc.Server
	Health *health.Server
	// Ready is closed once the node has registered, or has been admitted without etcd.
	Ready <-chan struct{}
	// Leaving is closed when endless streams must end, so that Server can stop.
	Leaving <-chan struct{}

	joined   chan struct{}
	leave    chan struct{}
	admitted chan struct{}
	member   *nodev1.Member
	service  service
	early    []func(context.Context) error
	starters []func(context.Context) error
	workers  []func(context.Context) error
	drainers []func(context.Context)
	checks   []func(*nodev1.Status)
	closers  []func() error
}

func newNode(ctx context.Context, cfg Config) (n *Node, err error) {
	if err := cfg.Complete(); err != nil {
		return nil, err
	}
	n = &Node{Config: cfg, Health: health.NewServer(), joined: make(chan struct{}), leave: make(chan struct{})}
	n.Ready, n.Leaving = n.joined, n.leave
	n.admitted, n.service.changed = make(chan struct{}, 1), make(chan struct{}, 1)
	cfg.Etcd.Silence = cfg.Silence
	n.member = &nodev1.Member{
		Role: cfg.Role, Id: cfg.ID, Cluster: cfg.Cluster,
		Addresses: map[string]string{}, StartedAt: timestamppb.Now(), Release: Release(),
	}
	if n.Identity, err = cfg.Certs.Load(cfg.Role); err != nil {
		return nil, err
	}
	if n.Telemetry, err = telemetry.New(ctx, cfg.Telemetry, role.Name(cfg.Role), cfg.ID, cfg.Logs); err != nil {
		return nil, err
	}
	if n.Etcd, err = etcdkv.Connect(cfg.Etcd, n.Identity); err != nil {
		return nil, errors.Join(err, n.Close(ctx))
	}
	n.View = membership.NewView(n.Etcd, n.Log)
	n.Peers = membership.NewDialer(n.View, membership.DialerConfig{Self: cfg.ID, Identity: n.Identity, Options: rpc.DialOptions(n.Telemetry), Silence: cfg.Silence})
	n.Health.SetServingStatus("", healthv1.HealthCheckResponse_NOT_SERVING)
	n.Health.SetServingStatus(membership.HealthName(cfg.ID), healthv1.HealthCheckResponse_SERVING)
	n.Server = rpc.NewServer(n.Telemetry, n.Health, rpc.AdmitCallers, rpc.Impatient(cfg.Silence), grpc.Creds(credentials.NewTLS(n.Identity.Server())))
	nodev1.RegisterNodeServiceServer(n.Server, statusServer{node: n})
	return n, nil
}

// Release returns the version of this binary.
func Release() string {
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" {
		return info.Main.Version
	}
	return "(devel)"
}

// Ref returns the node's id and cluster.
func (n *Node) Ref() *commonv1.NodeRef {
	return &commonv1.NodeRef{Id: n.Config.ID, Cluster: n.Config.Cluster}
}

// Listen opens a public TCP port, and advertises it under name.
func (n *Node) Listen(name string, port uint16) (net.Listener, error) {
	listener, err := n.listen(n.Config.Public, name, port)
	if err == nil {
		n.Advertise(name, n.Config.Public.Address(listener.Addr()))
	}
	return listener, err
}

func (n *Node) listen(on Interface, name string, port uint16) (net.Listener, error) {
	listener, err := on.Bind(name, port)
	if err != nil {
		return nil, err
	}
	n.OnClose(func() error {
		_ = listener.Close() // its server has usually closed it
		return nil
	})
	return listener, nil
}

// Advertise adds an address to the node's membership record.
func (n *Node) Advertise(name, address string) { n.member.Addresses[name] = address }

// AdvertiseBucket adds a COF's bucket to its membership record.
func (n *Node) AdvertiseBucket(name string) { n.member.Bucket = name }

// Address returns what was advertised under name.
func (n *Node) Address(name string) string { return n.member.GetAddresses()[name] }

// OnStart has start run once the view is loaded and the workers run, before the node registers.
// It is tried again for as long as it fails with fault.Unavailable.
func (n *Node) OnStart(start func(context.Context) error) { n.starters = append(n.starters, start) }

// KeepInEtcd is OnStart for a step that stores something, and has it run again when etcd may have lost its data.
func (n *Node) KeepInEtcd(store func(context.Context) error) {
	n.OnStart(store)
	n.Go(func(ctx context.Context) error {
		lost := make(chan struct{}, 1)
		defer n.View.Subscribe(func(news membership.News) {
			if news.Whole && len(lost) == 0 {
				lost <- struct{}{}
			}
		})()
		for again := (<-chan time.Time)(nil); ; {
			select {
			case <-ctx.Done():
				return nil
			case <-lost:
			case <-again:
			}
			if again = nil; store(ctx) != nil {
				again = time.After(time.Second)
			}
		}
	})
}

// Go has work run from when the view is loaded until the node has drained. An error stops the node.
func (n *Node) Go(work func(context.Context) error) { n.workers = append(n.workers, work) }

// GoEarly is Go for work that starts before the view is loaded.
func (n *Node) GoEarly(work func(context.Context) error) { n.early = append(n.early, work) }

// Admitted says that those who call the node know of it, whether etcd does or not.
func (n *Node) Admitted() {
	select {
	case n.admitted <- struct{}{}:
	default:
	}
}

// OnDrain has drain run when the node is told to stop, while it is still a member. The drains
// run side by side, and their context ends at the drain timeout.
func (n *Node) OnDrain(drain func(context.Context)) { n.drainers = append(n.drainers, drain) }

// OnStatus lets the role add to the node's status.
func (n *Node) OnStatus(check func(*nodev1.Status)) { n.checks = append(n.checks, check) }

// OnClose has release run after all workers have ended, in the reverse order of these calls.
func (n *Node) OnClose(release func() error) { n.closers = append(n.closers, release) }
