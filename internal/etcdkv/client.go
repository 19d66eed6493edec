// Package etcdkv connects to etcd, lays out our keys, and mirrors a prefix through a watch.
package etcdkv

import (
	"crypto/tls"
	"errors"
	"fmt"
	"net/url"
	"strings"
	"time"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/pki"
	"github.com/spancast/spancast/internal/role"
	"github.com/spancast/spancast/internal/rpc"
)

// The layout of etcd. Its version is in the root.
const (
	root = "/spancast/v1/"

	// State is what every node watches.
	State = root + "state/"
	// Members + ROLE/ID holds a spancast.node.v1.Member, on that node's lease.
	Members = State + "members/"
	// ConfigKey holds the configuration, as package config encodes it.
	ConfigKey = State + "config"
	// SessionKey holds the secret that signs session ids.
	SessionKey = State + "session-key"
	// ChangeHead and Changes hold the log of package changelog.
	ChangeHead = State + "change-head"
	Changes    = State + "changes/"

	// Catalogue + SERVICE/ID holds a spancast.common.v1.Asset. Only ALFs watch it.
	Catalogue = root + "catalogue/"
	// Leaving + SERVICE/ID/LEASE names the deployed copies whose removal an ALF has just allowed, each
	// as CDF/DEPLOYMENT in hexadecimal, with spaces between.
	Leaving = root + "leaving/"

	// OpenJobs + ID and EndedJobs + ID hold the jobs of package jobs.
	OpenJobs  = jobs + "open/"
	EndedJobs = jobs + "ended/"
	jobs      = root + "jobs/"
	// Locks + SERVICE/ID/LEASE is a COF's claim on an asset in a bucket.
	Locks = root + "locks/"
)

// Timeout bounds one request to etcd.
const Timeout = 3 * time.Second

// Config says how to reach etcd.
type Config struct {
	// Endpoints are http:// or https:// URLs. HOST:PORT means https.
	Endpoints []string
	// CAFile, CertFile and KeyFile are for an etcd that has its own CA. Without them the node
	// shows its role's certificate, and expects that of the etcd role.
	CAFile, CertFile, KeyFile string
	// Silence, if it is set, is how long a member of several may go without answering.
	Silence time.Duration
}

// Connect returns a client at once. It dials in the background, for as long as it takes.
func Connect(cfg Config, id *pki.Identity) (*clientv3.Client, error) {
	if len(cfg.Endpoints) == 0 {
		return nil, errors.New("--etcd needs the address of an etcd member")
	}
	var endpoints []string
	for _, endpoint := range cfg.Endpoints {
		if !strings.Contains(endpoint, "://") {
			endpoint = "https://" + endpoint
		}
		if u, err := url.Parse(endpoint); err != nil || u.Port() == "" || u.Scheme != "http" && u.Scheme != "https" {
			return nil, fmt.Errorf("--etcd: %q is not of the form https://HOST:PORT", endpoint)
		}
		endpoints = append(endpoints, endpoint)
	}
	secure, err := cfg.tls(id)
	if err != nil {
		return nil, err
	}
	sockets := new(rpc.Sockets)
	client, err := clientv3.New(clientv3.Config{
		Endpoints:            endpoints,
		TLS:                  secure,
		DialKeepAliveTime:    rpc.PingInterval,
		DialKeepAliveTimeout: rpc.PingTimeout,
		DialOptions:          []grpc.DialOption{rpc.Reconnect(), sockets.Option()},
		Logger:               zap.NewNop(),
	})
	if err != nil || len(endpoints) == 1 || cfg.Silence == 0 {
		return client, err
	}
	// A lease that is renewed through a frozen member would run out before gRPC gave that up.
	for _, endpoint := range endpoints {
		u, _ := url.Parse(endpoint)
		pulse := &rpc.Pulse{Address: u.Host, Credentials: insecure.NewCredentials(), Sockets: sockets, Silence: cfg.Silence}
		if u.Scheme == "https" {
			pulse.Credentials = credentials.NewTLS(secure)
		}
		go pulse.Run(client.Ctx()) // which Close ends
	}
	return client, nil
}

func (cfg Config) tls(id *pki.Identity) (*tls.Config, error) {
	secure := id.Client(role.Etcd)
	if cfg.CAFile != "" {
		ca, err := pki.LoadCA(cfg.CAFile)
		if err != nil {
			return nil, fmt.Errorf("--etcd-ca-file: %w", err)
		}
		secure = &tls.Config{MinVersion: tls.VersionTLS12, RootCAs: ca, GetClientCertificate: secure.GetClientCertificate}
	}
	if cfg.CertFile != "" || cfg.KeyFile != "" {
		pair := pki.NewPair(cfg.CertFile, cfg.KeyFile)
		if _, err := pair.Get(); err != nil {
			return nil, fmt.Errorf("--etcd-cert-file and --etcd-key-file: %w", err)
		}
		secure.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
			cert, _ := pair.Get() // the last good one
			return cert, nil
		}
	}
	return secure, nil
}

// Failed gives an error from etcd its reason.
func Failed(doing string, err error) error {
	if errors.Is(err, rpctypes.ErrNoSpace) {
		return fault.New(fault.NoSpace, "%s: etcd has reached its quota; defragment it and disarm its NOSPACE alarm", doing)
	}
	if errors.Is(err, rpctypes.ErrPermissionDenied) {
		return fault.New(fault.Unavailable, "%s: etcd does not let this node's certificate do that", doing)
	}
	return fault.New(fault.Unavailable, "%s: etcd does not answer: %w", doing, err)
}
