// Package edgetls gives viewers' TLS the certificates that the configuration names.
package edgetls

import (
	"crypto/tls"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/spancast/spancast/internal/config"
	"github.com/spancast/spancast/internal/node"
	nodev1 "github.com/spancast/spancast/pkg/api/node/v1"
)

// rereadAfter is how soon a renewed certificate is used.
const rereadAfter = time.Minute

// Config returns the TLS settings of n's listeners for viewers. Files that cannot be read show in
// n's status. Without any, viewers get the role's own certificate, which names no host.
func Config(n *node.Node) *tls.Config {
	s, own := &shelf{}, n.Identity.Certificate()
	n.OnStatus(func(status *nodev1.Status) {
		_, problems := s.current(n.View.Now().Config.TLS.Certificates, time.Now())
		status.Problems = append(status.Problems, problems...)
	})
	return &tls.Config{MinVersion: tls.VersionTLS12, GetCertificate: func(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
		loaded, _ := s.current(n.View.Now().Config.TLS.Certificates, time.Now())
		if len(loaded) == 0 {
			return &own, nil
		}
		fitting := slices.IndexFunc(loaded, func(c *tls.Certificate) bool { return hello.SupportsCertificate(c) == nil })
		return loaded[max(fitting, 0)], nil
	}}
}

type shelf struct {
	mu       sync.Mutex
	named    []config.Certificate
	readAt   time.Time
	byFiles  map[config.Certificate]*tls.Certificate
	loaded   []*tls.Certificate
	problems []string
}

// current keeps the last good copy of a pair that cannot be read, as in the middle of a renewal.
func (s *shelf) current(named []config.Certificate, now time.Time) (loaded []*tls.Certificate, problems []string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	patience := rereadAfter
	if len(s.problems) > 0 {
		patience = time.Second
	}
	if slices.Equal(named, s.named) && now.Sub(s.readAt) < patience {
		return s.loaded, s.problems
	}
	byFiles := map[config.Certificate]*tls.Certificate{}
	for _, files := range named {
		if pair, err := tls.LoadX509KeyPair(string(files.CertFile), string(files.KeyFile)); err == nil {
			byFiles[files] = &pair
		} else {
			byFiles[files] = s.byFiles[files]
			problems = append(problems, fmt.Sprintf("cannot load the certificate %q: %v", files.CertFile, err))
		}
		if byFiles[files] != nil {
			loaded = append(loaded, byFiles[files])
		}
	}
	s.named, s.readAt, s.byFiles, s.loaded, s.problems = named, now, byFiles, loaded, problems
	return loaded, problems
}
