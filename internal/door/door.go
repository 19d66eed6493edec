// Package door serves an API to the outside, over gRPC and REST, to those who have the token.
package door

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"time"

	"github.com/grpc-ecosystem/grpc-gateway/v2/runtime"
	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/test/bufconn"

	"github.com/spancast/spancast/internal/node"
	"github.com/spancast/spancast/internal/pki"
	"github.com/spancast/spancast/internal/rpc"
	nodev1 "github.com/spancast/spancast/pkg/api/node/v1"
)

const (
	maxHeaderBytes = 16 << 10
	headerTimeout  = 10 * time.Second
	idleTimeout    = 2 * time.Minute
	loopbackBuffer = 256 << 10
)

// Config is the operator's side of a door.
type Config struct {
	RESTPort, GRPCPort uint16
	// TokenFile defaults to the token among the node's certificates.
	TokenFile string
	// NoTLS turns TLS off beyond loopback, as behind a proxy that ends it.
	NoTLS bool
	// CertFile and KeyFile replace the role's own certificate, and turn TLS on even on loopback.
	CertFile, KeyFile string
}

// API is the role's side of a door.
type API struct {
	// Services each add a gRPC service.
	Services []func(grpc.ServiceRegistrar)
	Routes   []Routes
	// MaxMessage is the size of the largest request, but for an upload.
	MaxMessage int
	OpenAPI    []byte
}

// Routes adds REST routes, which call the gRPC services through conn.
type Routes func(ctx context.Context, mux *runtime.ServeMux, conn *grpc.ClientConn) error

// Open has n serve api.
func Open(ctx context.Context, n *node.Node, cfg Config, api API) error {
	token, err := pki.ReadToken(cmp.Or(cfg.TokenFile, n.Config.Certs.TokenFile()))
	if err != nil {
		return err
	}
	secure, err := cfg.tls(n)
	if err != nil {
		return err
	}
	restListener, err := n.Listen("rest", cfg.RESTPort)
	if err != nil {
		return err
	}
	grpcListener, err := n.Listen("grpc", cfg.GRPCPort)
	if err != nil {
		return err
	}
	scheme, transport := "http://", insecure.NewCredentials()
	if secure != nil {
		scheme, transport = "https://", credentials.NewTLS(secure)
		restListener = tls.NewListener(restListener, secure)
	}
	n.Advertise("rest", scheme+n.Address("rest"))

	g := newGate(token, n.Config.Role)
	newServer := func(transport credentials.TransportCredentials) *grpc.Server {
		s := rpc.NewServer(n.Telemetry, n.Health, g.admit, grpc.Creds(transport), grpc.MaxRecvMsgSize(api.MaxMessage), grpc.ConnectionTimeout(headerTimeout))
		for _, register := range api.Services {
			register(s)
		}
		return s
	}
	// REST calls pass through a gRPC server of their own, so that both kinds meet the same checks.
	outer, inner := newServer(transport), newServer(insecure.NewCredentials())
	loopback := bufconn.Listen(loopbackBuffer)
	conn, err := grpc.NewClient("passthrough:///door", grpc.WithTransportCredentials(insecure.NewCredentials()),
		grpc.WithContextDialer(func(ctx context.Context, _ string) (net.Conn, error) { return loopback.DialContext(ctx) }),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(MaxResponse)))
	if err != nil {
		return err
	}
	n.OnClose(conn.Close)
	handler, err := newREST(ctx, api, g, inner, conn)
	if err != nil {
		return err
	}
	rest := &http.Server{
		Handler: handler, Protocols: new(http.Protocols),
		MaxHeaderBytes: maxHeaderBytes, ReadHeaderTimeout: headerTimeout, IdleTimeout: idleTimeout,
		ErrorLog: slog.NewLogLogger(n.Log.Handler(), slog.LevelDebug),
	}
	rest.Protocols.SetHTTP1(true)
	rest.Protocols.SetHTTP2(true)
	rest.Protocols.SetUnencryptedHTTP2(true)

	n.OnDrain(func(ctx context.Context) { rpc.Stop(ctx, outer) })
	n.OnDrain(func(ctx context.Context) { _ = rest.Shutdown(ctx) })
	n.Go(func(ctx context.Context) error {
		servers, ctx := errgroup.WithContext(ctx)
		servers.Go(func() error { return unlessStopped(outer.Serve(grpcListener)) })
		servers.Go(func() error { return unlessStopped(inner.Serve(loopback)) })
		servers.Go(func() error { return unlessStopped(rest.Serve(restListener)) })
		<-ctx.Done()
		_ = rest.Close()
		outer.Stop()
		inner.Stop()
		return servers.Wait()
	})
	return nil
}

// MaxResponse is the size of the largest answer, which is a configuration.
const MaxResponse = 32 << 20

func unlessStopped(err error) error {
	if errors.Is(err, http.ErrServerClosed) || errors.Is(err, grpc.ErrServerStopped) {
		return nil
	}
	return err
}

// tls returns nil for a door without TLS.
func (cfg Config) tls(n *node.Node) (*tls.Config, error) {
	secure := &tls.Config{MinVersion: tls.VersionTLS12, GetCertificate: n.Identity.GetCertificate, NextProtos: []string{"h2", "http/1.1"}}
	switch own := cfg.CertFile != "" || cfg.KeyFile != ""; {
	case own && cfg.NoTLS:
		return nil, errors.New("--no-tls contradicts --tls-cert-file and --tls-key-file; leave one out")
	case own:
		pair := pki.NewPair(cfg.CertFile, cfg.KeyFile)
		if _, err := pair.Get(); err != nil {
			return nil, fmt.Errorf("--tls-cert-file and --tls-key-file: %w", err)
		}
		secure.GetCertificate = func(*tls.ClientHelloInfo) (*tls.Certificate, error) {
			cert, _ := pair.Get()
			return cert, nil
		}
		n.OnStatus(func(s *nodev1.Status) {
			if _, err := pair.Get(); err != nil {
				s.Problems = append(s.Problems, "the door's last good certificate stays in use: "+err.Error())
			}
		})
	case cfg.NoTLS || n.Config.Public.Listen.IsLoopback():
		return nil, nil
	}
	return secure, nil
}
