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
)

const (
	// callTimeout bounds a unary call between roles.
	callTimeout = 5 * time.Second
	// keepDeparted lets a member that has left finish its streams before its connection is closed.
	keepDeparted = 15 * time.Minute
)

// Dialer connects to members. Targets resolve from the view, never from DNS.
type Dialer struct {
	view    *View
	id      *pki.Identity
	options []grpc.DialOption

	mu    sync.Mutex
	pools map[Selector]*pool
}

// pool is the connection to the members that one selector matches.
type pool struct {
	conn      *grpc.ClientConn
	resolver  *manual.Resolver
	addresses []string
	emptied   time.Time
}

// NewDialer returns a dialer that follows view.
func NewDialer(view *View, id *pki.Identity, options []grpc.DialOption) *Dialer {
	d := &Dialer{view: view, id: id, options: options, pools: map[Selector]*pool{}}
	view.Subscribe(d.refresh)
	return d
}

// To returns a connection that spreads calls over the members that match. Its errors carry a
// fault.Reason.
func (d *Dialer) To(match Selector) grpc.ClientConnInterface {
	return Peer(match.String(), func() (*grpc.ClientConn, error) { return d.connect(match) })
}

// Close closes every connection.
func (d *Dialer) Close() (err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for match, p := range d.pools {
		err = errors.Join(err, p.conn.Close())
		delete(d.pools, match)
	}
	return err
}

func (d *Dialer) refresh(news News) {
	if !news.Members {
		return
	}
	d.mu.Lock()
	defer d.mu.Unlock()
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

func (d *Dialer) addresses(match Selector) (addresses []string) {
	for _, m := range d.view.Now().Members(match) {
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
	if len(p.addresses) == 0 {
		return nil, fault.New(fault.Unavailable, "no %s is running", match)
	}
	if known {
		return p.conn, nil
	}
	p.resolver = manual.NewBuilderWithScheme("members")
	p.resolver.InitialState(resolverState(p.addresses))
	conn, err := grpc.NewClient("members:///spancast", slices.Concat(d.options, []grpc.DialOption{
		grpc.WithResolvers(p.resolver),
		grpc.WithTransportCredentials(credentials.NewTLS(d.id.Client(match.Role))),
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
	return fault.New(fault.Of(err), "the %s did not answer: %s", p.name, s.Message())
}

type peerStream struct {
	grpc.ClientStream
	peer peer
}

func (s peerStream) RecvMsg(m any) error { return s.peer.explain(s.ClientStream.RecvMsg(m)) }
