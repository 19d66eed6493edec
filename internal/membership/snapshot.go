// Package membership keeps a node's picture of the CDN, registers the node in it, and dials the
// others.
package membership

import (
	"cmp"
	"slices"

	"github.com/spancast/spancast/internal/config"
	"github.com/spancast/spancast/internal/role"
	"github.com/spancast/spancast/internal/sessionid"
	nodev1 "github.com/spancast/spancast/pkg/api/node/v1"
)

// Snapshot is the shared state at one revision of etcd. It never changes.
type Snapshot struct {
	// Written is the revision of the last write to the state that this node has seen. Every node
	// reaches it, so it can serve as a barrier.
	Written int64
	// LastChange is the revision of the last entry in the change log.
	LastChange int64
	// Configured is the revision at which Config was stored, or 0.
	Configured int64
	Config     *config.Live
	// SessionKey is nil until a CCF has started.
	SessionKey sessionid.Key

	members map[memberKey]*nodev1.Member
	// configProblem says why Config is not the one that is stored.
	configProblem error
}

type memberKey struct {
	role role.Role
	id   string
}

// Selector picks members. Its zero fields match all.
type Selector struct {
	Role        role.Role
	Cluster, ID string
}

// String describes the members for an error message.
func (s Selector) String() string {
	switch {
	case s.ID != "":
		return role.Name(s.Role) + " " + s.ID
	case s.Cluster != "":
		return role.Name(s.Role) + " of cluster " + s.Cluster
	}
	return role.Name(s.Role)
}

// Member returns one member, or nil.
func (s *Snapshot) Member(r role.Role, id string) *nodev1.Member { return s.members[memberKey{r, id}] }

// Members returns the members that match, by role and id.
func (s *Snapshot) Members(match Selector) []*nodev1.Member {
	candidates := s.members
	if match.Role != 0 && match.ID != "" {
		key := memberKey{match.Role, match.ID}
		candidates = map[memberKey]*nodev1.Member{key: s.members[key]}
	}
	var found []*nodev1.Member
	for _, m := range candidates {
		if m != nil && cmp.Or(match.Role, m.GetRole()) == m.GetRole() &&
			cmp.Or(match.Cluster, m.GetCluster()) == m.GetCluster() && cmp.Or(match.ID, m.GetId()) == m.GetId() {
			found = append(found, m)
		}
	}
	slices.SortFunc(found, func(a, b *nodev1.Member) int {
		return cmp.Or(cmp.Compare(a.GetRole(), b.GetRole()), cmp.Compare(a.GetId(), b.GetId()))
	})
	return found
}
