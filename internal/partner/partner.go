// Package partner joins a node to the nodes of other CDNs (TS 182 019 annex D). They meet on a port
// of their own, over mutual TLS in which each side trusts the other's CA for its partner alone.
package partner

import (
	"crypto/x509"
	"fmt"
	"sync"

	"github.com/spancast/spancast/internal/config"
	"github.com/spancast/spancast/internal/node"
	"github.com/spancast/spancast/internal/pki"
	nodev1 "github.com/spancast/spancast/pkg/api/node/v1"
)

// Links is one node's ways to and from partners.
type Links struct {
	node *node.Node

	mu    sync.Mutex
	cas   map[config.Path]*pki.Renewed[x509.CertPool]
	conns map[target]*connection
	// down has the last failure of each task.
	down map[string]failure
}

// New returns n's links. A CA that cannot be read shows in n's status.
func New(n *node.Node) *Links {
	l := &Links{node: n, cas: map[config.Path]*pki.Renewed[x509.CertPool]{}, conns: map[target]*connection{}, down: map[string]failure{}}
	n.OnStatus(func(s *nodev1.Status) {
		for _, p := range n.View.Now().Config.Partners {
			if _, err := l.identityFor(&p); err != nil {
				s.Problems = append(s.Problems, err.Error())
			}
		}
	})
	n.OnStatus(l.showDown)
	n.OnClose(l.close)
	return l
}

// identityFor returns the node's own certificate, with trust in a partner's CA alone.
func (l *Links) identityFor(p *config.Partner) (*pki.Identity, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.cas[p.CAFile] == nil {
		l.cas[p.CAFile] = pki.NewCA(string(p.CAFile))
	}
	ca, err := l.cas[p.CAFile].Get()
	if err != nil {
		return nil, fmt.Errorf("the partner %s: %w", p.Name, err)
	}
	return l.node.Identity.Trusting(ca), nil
}
