package pki

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"time"

	"github.com/spancast/spancast/internal/role"
)

// Identity is one role's certificate, and the CA by which it knows its peers. Each handshake uses
// what the files hold at the time.
type Identity struct {
	files *Renewed[credentials]
	// foreign, if it is set, is trusted in place of the CA.
	foreign *x509.CertPool
}

type credentials struct {
	cert *tls.Certificate
	ca   *x509.CertPool
}

// Load reads r's credentials, and checks that its peers would accept them.
func (d Dir) Load(r role.Role) (*Identity, error) {
	const fix = `make them with "spancast init --certs DIR", and pass that folder as --certs`
	if d == "" {
		return nil, errors.New("roles need certificates: " + fix)
	}
	id := &Identity{files: &Renewed[credentials]{read: func() (*credentials, error) { return d.read(r) }}}
	switch _, err := id.files.Get(); {
	case errors.Is(err, fs.ErrNotExist):
		return nil, fmt.Errorf("load certificates: %w; %s", err, fix)
	case err != nil:
		return nil, fmt.Errorf("load certificates: %w", err)
	}
	return id, nil
}

func (d Dir) read(r role.Role) (c *credentials, err error) {
	c = &credentials{}
	if c.cert, err = loadPair(d.CertFile(r), d.KeyFile(r)); err != nil {
		return nil, err
	}
	if c.ca, err = LoadCA(d.CAFile()); err != nil {
		return nil, err
	}
	chain, err := x509.ParseCertificates(slices.Concat(c.cert.Certificate...))
	if err == nil {
		err = verifyAs(chain, c.ca, r)
	}
	if err == nil {
		_, err = verify(chain, c.ca, x509.ExtKeyUsageClientAuth)
	}
	if _, unknown := errors.AsType[x509.UnknownAuthorityError](err); unknown {
		err = fmt.Errorf("%w; its CA must be in %s, and any intermediates after it in this file", err, d.CAFile())
	} else if invalid, ok := errors.AsType[x509.CertificateInvalidError](err); ok && invalid.Reason == x509.IncompatibleUsage {
		err = errors.New("its extended key usage must have both serverAuth and clientAuth")
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", d.CertFile(r), err)
	}
	return c, nil
}

func (id *Identity) current() *credentials {
	c, _ := id.files.Get() // Problem tells of it
	return c
}

// Problem says why the files are not in use, or that the certificate is about to run out.
func (id *Identity) Problem() error {
	c, err := id.files.Get()
	if err != nil {
		return fmt.Errorf("the certificates that were read last stay in use: %w", err)
	}
	if end := c.cert.Leaf.NotAfter; time.Until(end) < min(expiryWarning, end.Sub(c.cert.Leaf.NotBefore)/5) {
		return fmt.Errorf("this node's certificate runs out at %s; renew it", end.UTC().Format(time.RFC3339))
	}
	return nil
}

// Certificate returns the role's own certificate and key.
func (id *Identity) Certificate() *tls.Certificate { return id.current().cert }

// GetCertificate is Certificate for a tls.Config.
func (id *Identity) GetCertificate(*tls.ClientHelloInfo) (*tls.Certificate, error) {
	return id.Certificate(), nil
}

func (id *Identity) roots() *x509.CertPool { return cmp.Or(id.foreign, id.current().ca) }

// Server returns the TLS settings of a listener for peers.
func (id *Identity) Server() *tls.Config {
	return &tls.Config{MinVersion: tls.VersionTLS13, GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) {
		return &tls.Config{
			MinVersion: tls.VersionTLS13, GetCertificate: id.GetCertificate, ClientCAs: id.roots(), ClientAuth: tls.RequireAndVerifyClientCert,
		}, nil
	}}
}

// Client returns the TLS settings for calling a peer. Replicas come and go at any address, so the
// peer is checked for its role in place of a host name.
func (id *Identity) Client(peer role.Role) *tls.Config {
	return &tls.Config{
		MinVersion:           tls.VersionTLS12,
		GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return id.Certificate(), nil },
		InsecureSkipVerify:   true, // VerifyConnection checks the chain
		VerifyConnection:     func(s tls.ConnectionState) error { return verifyAs(s.PeerCertificates, id.roots(), peer) },
	}
}

// Trusting returns the same certificate, for peers of another CA.
func (id *Identity) Trusting(ca *x509.CertPool) *Identity { return &Identity{id.files, ca} }

// Verify returns the role that a peer's certificates prove.
func (id *Identity) Verify(chain []*x509.Certificate) (role.Role, error) {
	return verify(chain, id.roots(), x509.ExtKeyUsageServerAuth)
}

func verify(chain []*x509.Certificate, roots *x509.CertPool, use x509.ExtKeyUsage) (role.Role, error) {
	intermediates := x509.NewCertPool()
	for _, c := range chain[1:] {
		intermediates.AddCert(c)
	}
	_, err := chain[0].Verify(x509.VerifyOptions{Roots: roots, Intermediates: intermediates, KeyUsages: []x509.ExtKeyUsage{use}})
	return RoleOf(chain[0]), err
}

func verifyAs(chain []*x509.Certificate, roots *x509.CertPool, want role.Role) error {
	got, err := verify(chain, roots, x509.ExtKeyUsageServerAuth)
	if err == nil && got != want {
		err = fmt.Errorf("the certificate's common name is %q, not %q", chain[0].Subject.CommonName, role.Name(want))
	}
	return err
}

// RoleOf returns the role that a verified certificate proves.
func RoleOf(cert *x509.Certificate) role.Role { return role.Parse(cert.Subject.CommonName) }
