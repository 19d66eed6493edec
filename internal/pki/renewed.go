package pki

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"strings"
	"sync"
	"time"

	"github.com/spancast/spancast/internal/textfile"
)

const (
	// rereadAfter is how soon renewed files are used.
	rereadAfter = time.Second
	// expiryWarning is how long before its end a certificate counts as a problem.
	expiryWarning = 14 * 24 * time.Hour
	maxPEMFile    = 4 << 20
)

// Renewed is what some files hold, read again when it is asked for. While they cannot be read, as in
// the middle of a renewal, the last good value stands.
type Renewed[T any] struct {
	read func() (*T, error)

	mu     sync.Mutex
	value  *T
	err    error
	readAt time.Time
}

// Get returns the value, which is nil if the files were never good, and what is wrong with them now.
func (r *Renewed[T]) Get() (*T, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if time.Since(r.readAt) >= rereadAfter {
		var value *T
		if value, r.err = r.read(); r.err == nil {
			r.value = value
		}
		r.readAt = time.Now()
	}
	return r.value, r.err
}

// Pair is a certificate with its key.
type Pair = Renewed[tls.Certificate]

// NewPair follows two PEM files.
func NewPair(certFile, keyFile string) *Pair {
	return &Pair{read: func() (*tls.Certificate, error) { return loadPair(certFile, keyFile) }}
}

// NewCA follows a PEM file of certificates to trust.
func NewCA(path string) *Renewed[x509.CertPool] {
	return &Renewed[x509.CertPool]{read: func() (*x509.CertPool, error) { return LoadCA(path) }}
}

func readPEM(path string) (string, error) {
	text, err := textfile.Read(path, maxPEMFile)
	if _, unreadable := errors.AsType[*fs.PathError](err); err != nil && !unreadable {
		return "", fmt.Errorf("%w; it must be PEM, and not DER or PKCS #12", err)
	}
	if strings.Contains(text, "BEGIN ENCRYPTED PRIVATE KEY") || strings.Contains(text, "Proc-Type: 4,ENCRYPTED") {
		return "", fmt.Errorf("%s holds an encrypted key; decrypt it, as by openssl pkey", path)
	}
	return text, err
}

func loadPair(certFile, keyFile string) (*tls.Certificate, error) {
	cert, err := readPEM(certFile)
	if err != nil {
		return nil, err
	}
	key, err := readPEM(keyFile)
	if err != nil {
		return nil, err
	}
	pair, err := tls.X509KeyPair([]byte(cert), []byte(key))
	if err != nil {
		return nil, fmt.Errorf("%s with %s: %w", certFile, keyFile, err)
	}
	return &pair, nil
}

// LoadCA reads a PEM file of certificates to trust.
func LoadCA(path string) (*x509.CertPool, error) {
	text, err := readPEM(path)
	if err != nil {
		return nil, fmt.Errorf("load the CA: %w", err)
	}
	pool := x509.NewCertPool()
	if !pool.AppendCertsFromPEM([]byte(text)) {
		return nil, fmt.Errorf("load the CA: %s holds no PEM certificate", path)
	}
	return pool, nil
}
