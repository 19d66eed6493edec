// Package membership keeps a node's picture of the CDN, registers the node in it, and dials the
// others.
package membership

import (
	"cmp"
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/spancast/spancast/internal/changelog"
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

	// members is those that etcd lists, and those that it does not list but which answer.
	members, listed map[memberKey]*nodev1.Member
	// logEnd is the last entry in the change log.
	logEnd changelog.Entry
	// configProblem says why Config is not the one that is stored.
	configProblem error
}

type memberKey struct {
	role role.Role
	id   string
}

func keyOf(m *nodev1.Member) memberKey { return memberKey{m.GetRole(), m.GetId()} }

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

// Listed reports whether etcd lists this run of a member. One that it does not cannot write there.
func (s *Snapshot) Listed(m *nodev1.Member) bool { return m != nil && SameRun(s.listed[keyOf(m)], m) }

// SameRun reports whether two records of a member are of one run of its process.
func SameRun(a, b *nodev1.Member) bool { return proto.Equal(a.GetStartedAt(), b.GetStartedAt()) }

// Origins returns the running COFs that can read the masters of holders, which are the COFs and
// buckets that a catalogue record names.
func (s *Snapshot) Origins(holders []string) []*nodev1.Member {
	return slices.DeleteFunc(s.Members(Selector{Role: role.COF}), func(m *nodev1.Member) bool { return !slices.Contains(holders, HolderOf(m)) })
}

// HolderOf returns the name under which catalogue records list a COF's masters.
func HolderOf(cof *nodev1.Member) string { return cmp.Or(cof.GetBucket(), cof.GetId()) }

// IDs returns the ids of members.
func IDs(members []*nodev1.Member) (ids []string) {
	for _, m := range members {
		ids = append(ids, m.GetId())
	}
	return ids
}

// InService leaves out the members that are drained, unless that is all of them.
func InService(members []*nodev1.Member) []*nodev1.Member {
	if serving := slices.DeleteFunc(slices.Clone(members), (*nodev1.Member).GetDraining); len(serving) > 0 {
		return serving
	}
	return members
}
