// Package edgetls gives viewers' TLS the certificates that the configuration names.
package edgetls

import (
	"cmp"
	"crypto/tls"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/spancast/spancast/internal/config"
	"github.com/spancast/spancast/internal/node"
	"github.com/spancast/spancast/internal/pki"
	nodev1 "github.com/spancast/spancast/pkg/api/node/v1"
)

// Config returns the TLS settings of n's listeners for viewers. Files that cannot be read show in
// n's status. Without any, viewers get the role's own certificate, which names no host.
func Config(n *node.Node) *tls.Config {
	s := &shelf{}
	n.OnStatus(func(status *nodev1.Status) {
		_, problems := s.current(n.View.Now().Config.TLS.Certificates, time.Now())
		status.Problems = append(status.Problems, problems...)
	})
	return &tls.Config{MinVersion: tls.VersionTLS12, GetCertificate: func(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
		loaded, _ := s.current(n.View.Now().Config.TLS.Certificates, time.Now())
		if len(loaded) == 0 {
			return n.Identity.Certificate(), nil
		}
		fitting := slices.IndexFunc(loaded, func(c *tls.Certificate) bool { return hello.SupportsCertificate(c) == nil })
		return loaded[max(fitting, 0)], nil
	}}
}

// rereadAfter is how soon a renewed certificate is used. There may be a thousand to read.
const rereadAfter = time.Minute

type shelf struct {
	mu       sync.Mutex
	named    []config.Certificate
	readAt   time.Time
	pairs    map[config.Certificate]*pki.Pair
	loaded   []*tls.Certificate
	problems []string
}

func (s *shelf) current(named []config.Certificate, now time.Time) (loaded []*tls.Certificate, problems []string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if slices.Equal(named, s.named) && len(s.problems) == 0 && now.Sub(s.readAt) < rereadAfter {
		return s.loaded, nil
	}
	pairs := map[config.Certificate]*pki.Pair{}
	for _, files := range named {
		pairs[files] = cmp.Or(s.pairs[files], pki.NewPair(string(files.CertFile), string(files.KeyFile)))
		cert, err := pairs[files].Get()
		if err != nil {
			problems = append(problems, fmt.Sprintf("cannot load the certificate %q: %v", files.CertFile, err))
		}
		if cert != nil {
			loaded = append(loaded, cert)
		}
	}
	s.named, s.readAt, s.pairs, s.loaded, s.problems = named, now, pairs, loaded, problems
	return loaded, problems
}
