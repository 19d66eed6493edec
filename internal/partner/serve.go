package partner

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"

	"github.com/spancast/spancast/internal/config"
	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/recorder"
	"github.com/spancast/spancast/internal/role"
	"github.com/spancast/spancast/internal/rpc"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
)

// Listener is the name under which a node advertises its port for partners.
const Listener = "partner"

// Serve has the node serve partners what register adds, if it listens for them.
func (l *Links) Serve(register func(grpc.ServiceRegistrar)) (err error) {
	n, on := l.node, l.node.Config.Partner
	if !on.Listen.IsValid() {
		return nil
	}
	if on.Advertise, err = on.Host(); err != nil {
		return fmt.Errorf("--partner-advertise: %w", err)
	}
	listener, err := on.Bind(Listener, n.Config.PartnerPort)
	if err != nil {
		return err
	}
	n.OnClose(func() error {
		_ = listener.Close() // the server has usually closed it
		return nil
	})
	n.Advertise(Listener, on.Address(listener.Addr()))
	server := rpc.NewServer(n.Telemetry, n.Health, l.admit, grpc.Creds(credentials.NewTLS(&tls.Config{
		MinVersion: tls.VersionTLS13, GetCertificate: n.Identity.GetCertificate, ClientAuth: tls.RequireAnyClientCert,
		VerifyConnection: func(s tls.ConnectionState) error {
			_, err := l.identify(s.PeerCertificates)
			return err
		},
	})))
	register(server)
	n.Go(func(ctx context.Context) error {
		defer context.AfterFunc(ctx, server.Stop)()
		if err := server.Serve(listener); !errors.Is(err, grpc.ErrServerStopped) {
			return err
		}
		return nil
	})
	return nil
}

// Caller is a node of a partner.
type Caller struct {
	*config.Partner
	Role role.Role
}

func (l *Links) identify(chain []*x509.Certificate) (Caller, error) {
	for _, p := range l.node.View.Now().Config.Partners {
		if id, err := l.identityFor(&p); err == nil && len(chain) > 0 {
			if r, err := id.Verify(chain); err == nil {
				return Caller{&p, r}, nil
			}
		}
	}
	return Caller{}, fault.New(fault.Forbidden, "the certificate is of no partner of this CDN")
}

// Caller says who makes a call. It goes by the present configuration, so a partner that has been
// removed loses its open connections too.
func (l *Links) Caller(ctx context.Context) (Caller, error) {
	return l.identify(rpc.TLSState(ctx).PeerCertificates)
}

// Check refuses a call about a service, unless has finds that among what is shared with the caller.
func (c Caller) Check(service string, has func(config.Sharing, string) bool) error {
	if !has(c.Share, service) {
		return fault.New(fault.Forbidden, "the partner CDN does not share that of the service %q", service)
	}
	return nil
}

// CallerWith is Caller, and then Check.
func (l *Links) CallerWith(ctx context.Context, service string, has func(config.Sharing, string) bool) (Caller, error) {
	caller, err := l.Caller(ctx)
	if err != nil {
		return caller, err
	}
	return caller, caller.Check(service, has)
}

func (l *Links) admit(ctx context.Context, method string) (func(), error) {
	caller, err := l.Caller(ctx)
	if err != nil {
		return nil, err
	}
	if !slices.Contains(rpc.Callers(method, commonv1.E_PartnerCallers), caller.Role) {
		return nil, fault.New(fault.Forbidden, "a partner's %s may not call %s", role.Name(caller.Role), method)
	}
	recorder.FromRole(ctx, caller.Role, string(caller.Name))
	return nil, nil
}
