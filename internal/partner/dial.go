package partner

import (
	"crypto/tls"
	"errors"
	"slices"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"

	"github.com/spancast/spancast/internal/config"
	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/membership"
	"github.com/spancast/spancast/internal/role"
	"github.com/spancast/spancast/internal/rpc"
)

const (
	// maxConnections bounds what the addresses that partners give out can cost.
	maxConnections = 1024
	// unusedFor is when a connection may make room for another.
	unusedFor = 10 * time.Minute
)

type target struct {
	partner, address string
	role             role.Role
}

type connection struct {
	conn   *grpc.ClientConn
	usedAt time.Time
}

// To returns a connection to a node of a partner. Its errors carry a fault.Reason.
func (l *Links) To(partner string, r role.Role, address string) grpc.ClientConnInterface {
	return membership.Peer(role.Name(r)+" of the partner "+partner, func() (*grpc.ClientConn, error) { return l.connect(target{partner, address, r}) })
}

// AtAny makes a call at each address in turn, until one can be reached.
func AtAny[Answer any](l *Links, p *config.Partner, r role.Role, addresses []config.Address, call func(grpc.ClientConnInterface) (Answer, error)) (answer Answer, err error) {
	err = fault.New(fault.Unavailable, "the partner %s has no %s address", p.Name, role.Name(r))
	for _, address := range addresses {
		if answer, err = call(l.To(string(p.Name), r, string(address))); fault.Of(err) != fault.Unavailable {
			break
		}
	}
	return answer, err
}

func (l *Links) connect(to target) (*grpc.ClientConn, error) {
	if l.node.View.Now().Config.Partner(to.partner) == nil {
		return nil, fault.New(fault.Unavailable, "%q is no longer a partner", to.partner)
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	c := l.conns[to]
	if c == nil {
		if err := errors.Join(new(config.Address).UnmarshalText([]byte(to.address)), l.makeRoom()); err != nil {
			return nil, fault.New(fault.Unavailable, "connect to the partner %s: %w", to.partner, err)
		}
		conn, err := grpc.NewClient("passthrough:///"+to.address, slices.Concat(rpc.DialOptions(l.node.Telemetry), []grpc.DialOption{l.credentials(to)})...)
		if err != nil {
			return nil, err
		}
		c = &connection{conn: conn}
		l.conns[to] = c
	}
	c.usedAt = time.Now()
	return c.conn, nil
}

// credentials looks the CA up at each handshake, since the configuration may have changed.
func (l *Links) credentials(to target) grpc.DialOption {
	secure := l.node.Identity.Client(to.role)
	secure.VerifyConnection = func(s tls.ConnectionState) error {
		p := l.node.View.Now().Config.Partner(to.partner)
		if p == nil {
			return errors.New("it is no longer a partner")
		}
		id, err := l.identityFor(p)
		if err != nil {
			return err
		}
		return id.Client(to.role).VerifyConnection(s)
	}
	return grpc.WithTransportCredentials(credentials.NewTLS(secure))
}

func (l *Links) makeRoom() error {
	for to, c := range l.conns {
		if time.Since(c.usedAt) > unusedFor && len(l.conns) >= maxConnections {
			_ = c.conn.Close()
			delete(l.conns, to)
		}
	}
	if len(l.conns) >= maxConnections {
		return errors.New("this node has too many connections to partners")
	}
	return nil
}

func (l *Links) close() (err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, c := range l.conns {
		err = errors.Join(err, c.conn.Close())
	}
	return err
}
