package rpc

import (
	"context"
	"maps"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	healthv1 "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/status"
)

const (
	// pulseEvery is the pause between two checks of a peer.
	pulseEvery = 500 * time.Millisecond
	// waitStep is the unit in which a wait is counted. Counting keeps this node's own freeze from
	// passing for the peer's silence.
	waitStep = 100 * time.Millisecond
)

// Sign is what the last check of a peer found.
type Sign int32

// The signs.
const (
	Unchecked Sign = iota
	Answers
	// Absent is a peer that refuses connections, or whose address another node has.
	Absent
	// Silent is one that is frozen or cut off.
	Silent
)

// Sockets dials for gRPC, and can cut what it has dialled. gRPC itself pings a server every ten
// seconds at best, and would go on sending calls to a frozen one until then.
type Sockets struct {
	mu        sync.Mutex
	byAddress map[string]map[*socket]struct{}
}

type socket struct {
	net.Conn
	forget func()
}

func (s *socket) Close() error {
	s.forget()
	return s.Conn.Close()
}

// Option has a connection dial through s.
func (s *Sockets) Option() grpc.DialOption {
	return grpc.WithContextDialer(func(ctx context.Context, address string) (net.Conn, error) {
		conn, err := new(net.Dialer).DialContext(ctx, "tcp", address)
		if err != nil {
			return nil, err
		}
		return s.keep(address, conn), nil
	})
}

func (s *Sockets) keep(address string, conn net.Conn) *socket {
	kept := &socket{Conn: conn}
	kept.forget = func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		if delete(s.byAddress[address], kept); len(s.byAddress[address]) == 0 {
			delete(s.byAddress, address)
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.byAddress == nil {
		s.byAddress = map[string]map[*socket]struct{}{}
	}
	if s.byAddress[address] == nil {
		s.byAddress[address] = map[*socket]struct{}{}
	}
	s.byAddress[address][kept] = struct{}{}
	return kept
}

func (s *Sockets) cut(address string) {
	s.mu.Lock()
	sockets := slices.Collect(maps.Keys(s.byAddress[address]))
	s.mu.Unlock()
	for _, conn := range sockets {
		_ = conn.Close()
	}
}

// Pulse checks one peer by gRPC's health service, on a connection that no transfer holds up. When
// the peer falls silent it cuts the sockets to it, which fails the calls that wait there.
type Pulse struct {
	Address string
	// Service is the name to ask about.
	Service     string
	Credentials credentials.TransportCredentials
	Sockets     *Sockets
	// Silence is how long the peer may go without answering.
	Silence time.Duration
	// Changed, if it is set, hears of each new sign.
	Changed func()

	sign atomic.Int32
}

// Sign returns what the last check found.
func (p *Pulse) Sign() Sign { return Sign(p.sign.Load()) }

// Run checks until ctx ends.
func (p *Pulse) Run(ctx context.Context) {
	conn, err := grpc.NewClient("passthrough:///"+p.Address, Reconnect(), p.Sockets.Option(), grpc.WithTransportCredentials(p.Credentials))
	if err != nil {
		return // the peer's other connections fail in the same way, and say why
	}
	defer conn.Close()
	for {
		sign, was := p.check(ctx, healthv1.NewHealthClient(conn)), p.Sign()
		// Between two attempts to connect to a silent peer, gRPC fails at once.
		if sign != was && ctx.Err() == nil && (sign == Answers || was != Silent) {
			if p.sign.Store(int32(sign)); sign == Silent {
				p.Sockets.cut(p.Address)
			}
			if p.Changed != nil {
				p.Changed()
			}
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(pulseEvery):
		}
	}
}

func (p *Pulse) check(ctx context.Context, peer healthv1.HealthClient) Sign {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	answer := make(chan error, 1)
	go func() {
		_, err := peer.Check(ctx, &healthv1.HealthCheckRequest{Service: p.Service})
		answer <- err
	}()
	for range (p.Silence - pulseEvery) / waitStep {
		select {
		case err := <-answer:
			if code := status.Code(err); code == codes.Unavailable || code == codes.NotFound {
				return Absent
			}
			return Answers
		case <-time.After(waitStep):
		}
	}
	return Silent
}

// Impatient has a server drop a client that has been silent for that long, which is over a second.
func Impatient(silence time.Duration) grpc.ServerOption {
	return grpc.KeepaliveParams(keepalive.ServerParameters{Time: time.Second, Timeout: silence - time.Second})
}
