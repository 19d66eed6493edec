// Package client connects to Spancast's two doors: the iptv role for Cu, Qc and Ct, and the
// manager. Pass the connection to the generated clients under pkg/api.
package client

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net"
	"net/netip"
	"strings"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
)

// Options are a client's credentials.
type Options struct {
	// Token goes with every call.
	Token string
	// RootCAs verifies a door that uses TLS. When it is nil, the system's are used.
	RootCAs *x509.CertPool
}

// Dial returns a connection to a door's REST or gRPC address, which both take gRPC. The address is
// https://HOST:PORT or http://HOST:PORT. A bare HOST:PORT uses TLS unless the host is loopback.
func Dial(address string, options Options) (*grpc.ClientConn, error) {
	scheme, target, explicit := strings.Cut(strings.TrimSuffix(address, "/"), "://")
	if !explicit {
		scheme, target = "https", scheme
	}
	host, _, err := net.SplitHostPort(target)
	if err != nil || strings.Contains(target, "/") || scheme != "http" && scheme != "https" {
		return nil, fmt.Errorf("%q is not of the form http://HOST:PORT or https://HOST:PORT", address)
	}
	ip, _ := netip.ParseAddr(host)
	transport := credentials.NewTLS(&tls.Config{MinVersion: tls.VersionTLS12, RootCAs: options.RootCAs})
	if scheme == "http" || !explicit && (ip.IsLoopback() || host == "localhost") {
		transport = insecure.NewCredentials()
	}
	return grpc.NewClient("passthrough:///"+target, grpc.WithTransportCredentials(transport), grpc.WithPerRPCCredentials(bearer(options.Token)))
}

type bearer string

func (b bearer) GetRequestMetadata(context.Context, ...string) (map[string]string, error) {
	return map[string]string{"authorization": "Bearer " + string(b)}, nil
}

func (bearer) RequireTransportSecurity() bool { return false }
