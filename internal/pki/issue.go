// Package pki makes and loads the certificates with which roles prove themselves, and the token.
//
// A folder of credentials holds ca.pem, ca.key, token, and ROLE.pem and ROLE.key for each role.
// A node needs only ca.pem and its own pair.
package pki

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/spancast/spancast/internal/datadir"
	"github.com/spancast/spancast/internal/role"
)

const (
	year         = 365 * 24 * time.Hour
	caLifetime   = 20 * year
	roleLifetime = 5 * year
	// clockSkew lets a machine whose clock is behind accept a new certificate.
	clockSkew = 24 * time.Hour
)

// Dir is a folder of credentials.
type Dir string

// CAFile returns the path of the certificate that all roles trust.
func (d Dir) CAFile() string { return d.file("ca.pem") }

// CertFile returns the path of r's certificate.
func (d Dir) CertFile(r role.Role) string { return d.file(role.Name(r) + ".pem") }

// KeyFile returns the path of r's private key.
func (d Dir) KeyFile(r role.Role) string { return d.file(role.Name(r) + ".key") }

// TokenFile returns the path of the admin token.
func (d Dir) TokenFile() string { return d.file("token") }

func (d Dir) file(name string) string { return filepath.Join(string(d), name) }

// Init issues a new certificate to every role. It keeps the CA and the token, and makes them if
// they are missing. hosts are the names and addresses at which clients reach the two doors and etcd.
// With none, those of the last certificates stay.
func (d Dir) Init(hosts []string) error {
	if err := os.MkdirAll(string(d), 0o700); err != nil {
		return err
	}
	if missing(d.CAFile()) {
		template := &x509.Certificate{IsCA: true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCertSign}
		if err := issue(template, "Spancast CA", caLifetime, nil, d.CAFile(), d.file("ca.key")); err != nil {
			return err
		}
	}
	ca, err := loadPair(d.CAFile(), d.file("ca.key"))
	if err != nil {
		return fmt.Errorf("load the CA in %s: %w", d, err)
	}
	if missing(d.TokenFile()) {
		if err := datadir.WriteFile(d.TokenFile(), []byte(rand.Text()+"\n"), 0o600); err != nil {
			return err
		}
	}
	if len(hosts) == 0 {
		hosts = d.hosts()
	}
	for _, r := range role.All() {
		if err := issue(roleTemplate(r, hosts), role.Name(r), roleLifetime, ca, d.CertFile(r), d.KeyFile(r)); err != nil {
			return err
		}
	}
	return nil
}

func (d Dir) hosts() []string {
	last, err := loadPair(d.CertFile(role.Manager), d.KeyFile(role.Manager))
	if err != nil {
		return nil
	}
	hosts := slices.Clone(last.Leaf.DNSNames)
	for _, ip := range last.Leaf.IPAddresses {
		hosts = append(hosts, ip.String())
	}
	return hosts
}

// Split gives each role a folder in into, named after it, with no more than that role needs.
func (d Dir) Split(into string) error {
	for _, r := range role.All() {
		files := []string{d.CAFile(), d.KeyFile(r), d.CertFile(r)}
		if r == role.IPTV || r == role.Manager {
			files = append(files, d.TokenFile())
		}
		folder := filepath.Join(into, role.Name(r))
		if err := os.MkdirAll(folder, 0o700); err != nil {
			return err
		}
		for _, file := range files {
			data, err := os.ReadFile(file)
			if err == nil {
				err = datadir.WriteFile(filepath.Join(folder, filepath.Base(file)), data, 0o600)
			}
			if err != nil {
				return err
			}
		}
	}
	return nil
}

func missing(path string) bool {
	_, err := os.Stat(path)
	return errors.Is(err, fs.ErrNotExist)
}

func roleTemplate(r role.Role, hosts []string) *x509.Certificate {
	template := &x509.Certificate{
		KeyUsage:    x509.KeyUsageDigitalSignature,
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth},
	}
	// Only these are reached by programs that check a host name. An edge node's certificate names
	// no host, so that it cannot pose as a door.
	if r != role.IPTV && r != role.Manager && r != role.Etcd {
		return template
	}
	for _, host := range slices.Compact(slices.Sorted(slices.Values(append([]string{"localhost", "127.0.0.1", "::1"}, hosts...)))) {
		if ip := net.ParseIP(host); ip != nil {
			template.IPAddresses = append(template.IPAddresses, ip)
		} else {
			template.DNSNames = append(template.DNSNames, host)
		}
	}
	return template
}

// issue writes a new key and its certificate, which signs itself when ca is nil.
func issue(template *x509.Certificate, name string, lifetime time.Duration, ca *tls.Certificate, certFile, keyFile string) error {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return err
	}
	template.Subject = pkix.Name{CommonName: name}
	template.NotBefore, template.NotAfter = time.Now().Add(-clockSkew), time.Now().Add(lifetime)
	if ca == nil {
		ca = &tls.Certificate{Leaf: template, PrivateKey: key}
	}
	cert, err := x509.CreateCertificate(rand.Reader, template, ca.Leaf, key.Public(), ca.PrivateKey)
	if err != nil {
		return fmt.Errorf("issue a certificate for %s: %w", name, err)
	}
	keyBytes, err := x509.MarshalPKCS8PrivateKey(key)
	if err != nil {
		return err
	}
	if err := datadir.WriteFile(keyFile, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: keyBytes}), 0o600); err != nil {
		return err
	}
	return datadir.WriteFile(certFile, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert}), 0o644)
}
