package membership

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/resolver"
	"google.golang.org/grpc/resolver/manual"
	"google.golang.org/grpc/status"

	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/pki"
	"github.com/spancast/spancast/internal/rpc"
	nodev1 "github.com/spancast/spancast/pkg/api/node/v1"
)

const (
	// callTimeout bounds a unary call between roles.
	callTimeout = 5 * time.Second
	// keepDeparted lets a member that has left finish its streams before its connection is closed.
	keepDeparted = 15 * time.Minute
)

// Dialer connects to members. Targets resolve from the view, never from DNS.
type Dialer struct {
	DialerConfig
	view    *View
	sockets rpc.Sockets
	beating sync.WaitGroup

	mu     sync.Mutex
	closed bool
	pools  map[Selector]*pool
	pulses map[whereabouts]*pulse
}

// DialerConfig is a Dialer's settings.
type DialerConfig struct {
	// Self is the id of the node that dials.
	Self     string
	Identity *pki.Identity
	Options  []grpc.DialOption
	// Silence is how long a member may go without answering before calls pass it over.
	Silence time.Duration
}

// pool is the connection to the members that one selector matches.
type pool struct {
	conn      *grpc.ClientConn
	resolver  *manual.Resolver
	addresses []string
	emptied   time.Time
}

// NewDialer returns a dialer that follows view.
func NewDialer(view *View, cfg DialerConfig) *Dialer {
	d := &Dialer{DialerConfig: cfg, view: view, pools: map[Selector]*pool{}, pulses: map[whereabouts]*pulse{}}
	view.answers = d.heard
	view.Subscribe(func(news News) {
		if news.Members {
			d.refresh()
		}
	})
	return d
}

// To returns a connection that spreads calls over the members that match. Its errors carry a
// fault.Reason.
func (d *Dialer) To(match Selector) grpc.ClientConnInterface {
	return Peer(match.String(), func() (*grpc.ClientConn, error) { return d.connect(match) })
}

// Close closes every connection.
func (d *Dialer) Close() (err error) {
	defer d.beating.Wait()
	d.mu.Lock()
	defer d.mu.Unlock()
	d.closed = true
	for _, p := range d.pulses {
		p.stop()
	}
	for match, p := range d.pools {
		err = errors.Join(err, p.conn.Close())
		delete(d.pools, match)
	}
	return err
}

func (d *Dialer) refresh() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.tendPulses()
	for match, p := range d.pools {
		switch addresses := d.addresses(match); {
		case !slices.Equal(addresses, p.addresses):
			p.addresses, p.emptied = addresses, time.Now()
			p.resolver.UpdateState(resolverState(addresses))
		case len(addresses) == 0 && time.Since(p.emptied) > keepDeparted:
			_ = p.conn.Close()
			delete(d.pools, match)
		}
	}
}

// addresses leaves out the silent, and those that are drained unless no other is left.
func (d *Dialer) addresses(match Selector) (addresses []string) {
	heard := slices.DeleteFunc(d.view.Now().Members(match), func(m *nodev1.Member) bool { return d.pulseOf(m).Sign() == rpc.Silent })
	// Where every other is dead, one that is drained still serves.
	if slices.ContainsFunc(heard, func(m *nodev1.Member) bool { return !m.GetDraining() && d.pulseOf(m).Sign() != rpc.Absent }) {
		heard = InService(heard)
	}
	for _, m := range heard {
		addresses = append(addresses, m.GetPeerAddress())
	}
	return addresses
}

func resolverState(addresses []string) (state resolver.State) {
	for _, address := range addresses {
		state.Endpoints = append(state.Endpoints, resolver.Endpoint{Addresses: []resolver.Address{{Addr: address}}})
	}
	return state
}

func (d *Dialer) connect(match Selector) (*grpc.ClientConn, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	p, known := d.pools[match]
	if !known {
		p = &pool{addresses: d.addresses(match)}
	}
	if len(p.addresses) == 0 && len(d.view.Now().Members(match)) > 0 {
		return nil, fault.New(fault.Unavailable, "the %s has not answered for %v", match, d.Silence)
	} else if len(p.addresses) == 0 {
		return nil, fault.New(fault.Unavailable, "no %s is running", match)
	}
	if known {
		return p.conn, nil
	}
	p.resolver = manual.NewBuilderWithScheme("members")
	p.resolver.InitialState(resolverState(p.addresses))
	conn, err := grpc.NewClient("members:///spancast", slices.Concat(d.Options, []grpc.DialOption{
		d.sockets.Option(),
		grpc.WithResolvers(p.resolver),
		grpc.WithTransportCredentials(credentials.NewTLS(d.Identity.Client(match.Role))),
		grpc.WithDefaultServiceConfig(`{"loadBalancingConfig": [{"round_robin": {}}]}`),
		grpc.WithIdleTimeout(0),
	})...)
	if err != nil {
		return nil, err
	}
	conn.Connect()
	p.conn, d.pools[match] = conn, p
	return conn, nil
}

// Peer returns a connection that connect supplies for each call. Its calls have a deadline, and its
// errors carry a fault.Reason and the peer's name.
func Peer(name string, connect func() (*grpc.ClientConn, error)) grpc.ClientConnInterface {
	return peer{name, connect}
}

type peer struct {
	name    string
	connect func() (*grpc.ClientConn, error)
}

func (p peer) Invoke(ctx context.Context, method string, request, response any, options ...grpc.CallOption) error {
	conn, err := p.connect()
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	return p.explain(conn.Invoke(ctx, method, request, response, options...))
}

func (p peer) NewStream(ctx context.Context, desc *grpc.StreamDesc, method string, options ...grpc.CallOption) (grpc.ClientStream, error) {
	conn, err := p.connect()
	if err != nil {
		return nil, err
	}
	s, err := conn.NewStream(ctx, desc, method, options...)
	if err != nil {
		return nil, p.explain(err)
	}
	return peerStream{s, p}, nil
}

// explain keeps a peer's own words, and names the peer when it was gRPC that spoke.
func (p peer) explain(err error) error {
	s, isStatus := status.FromError(err)
	if err == nil || !isStatus || len(s.Details()) > 0 {
		return fault.FromGRPC(err)
	}
	return fault.NoAnswer(fault.New(fault.Of(err), "the %s did not answer: %s", p.name, s.Message()))
}

type peerStream struct {
	grpc.ClientStream
	peer peer
}

func (s peerStream) RecvMsg(m any) error { return s.peer.explain(s.ClientStream.RecvMsg(m)) }
