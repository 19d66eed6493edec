package pki

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"os"

	"github.com/spancast/spancast/internal/role"
)

// Identity is one role's certificate, and the CA by which it knows its peers.
type Identity struct {
	cert tls.Certificate
	ca   *x509.CertPool
}

// Load reads r's credentials, and checks that its peers would accept them.
func (d Dir) Load(r role.Role) (*Identity, error) {
	const fix = `make them with "spancast init --certs DIR", and pass that folder as --certs`
	if d == "" {
		return nil, errors.New("roles need certificates: " + fix)
	}
	cert, err := tls.LoadX509KeyPair(d.CertFile(r), d.KeyFile(r))
	if err != nil {
		return nil, fmt.Errorf("load certificates: %w; %s", err, fix)
	}
	id := &Identity{cert: cert}
	if id.ca, err = LoadCA(d.CAFile()); err != nil {
		return nil, err
	}
	chain := make([]*x509.Certificate, len(cert.Certificate))
	for i, der := range cert.Certificate {
		if chain[i], err = x509.ParseCertificate(der); err != nil {
			return nil, fmt.Errorf("%s: %w", d.CertFile(r), err)
		}
	}
	if err := id.verify(chain, r); err != nil {
		return nil, fmt.Errorf("%s: %w", d.CertFile(r), err)
	}
	return id, nil
}

// LoadCA reads a PEM file of certificates to trust.
func LoadCA(path string) (*x509.CertPool, error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, fmt.Errorf("load the CA: %w", err)
	}
	pool := x509.NewCertPool()
	if !pool.AppendCertsFromPEM(data) {
		return nil, fmt.Errorf("load the CA: %s holds no PEM certificate", path)
	}
	return pool, nil
}

// Certificate returns the role's own certificate and key.
func (id *Identity) Certificate() tls.Certificate { return id.cert }

// Server returns the TLS settings of a listener for peers.
func (id *Identity) Server() *tls.Config {
	return &tls.Config{
		MinVersion:   tls.VersionTLS13,
		Certificates: []tls.Certificate{id.cert},
		ClientCAs:    id.ca,
		ClientAuth:   tls.RequireAndVerifyClientCert,
	}
}

// Client returns the TLS settings for calling a peer. Replicas come and go at any address, so the
// peer is checked for its role in place of a host name.
func (id *Identity) Client(peer role.Role) *tls.Config {
	return &tls.Config{
		MinVersion:         tls.VersionTLS12,
		Certificates:       []tls.Certificate{id.cert},
		InsecureSkipVerify: true, // VerifyConnection checks the chain
		VerifyConnection:   func(s tls.ConnectionState) error { return id.verify(s.PeerCertificates, peer) },
	}
}

// Trusting returns the same certificate, for peers of another CA.
func (id *Identity) Trusting(ca *x509.CertPool) *Identity { return &Identity{id.cert, ca} }

// Verify returns the role that a peer's certificates prove.
func (id *Identity) Verify(chain []*x509.Certificate) (role.Role, error) {
	intermediates := x509.NewCertPool()
	for _, c := range chain[1:] {
		intermediates.AddCert(c)
	}
	_, err := chain[0].Verify(x509.VerifyOptions{Roots: id.ca, Intermediates: intermediates})
	return RoleOf(chain[0]), err
}

func (id *Identity) verify(chain []*x509.Certificate, want role.Role) error {
	got, err := id.Verify(chain)
	if err == nil && got != want {
		err = fmt.Errorf("the certificate's common name is %q, not %q", chain[0].Subject.CommonName, role.Name(want))
	}
	return err
}

// RoleOf returns the role that a verified certificate proves.
func RoleOf(cert *x509.Certificate) role.Role { return role.Parse(cert.Subject.CommonName) }
