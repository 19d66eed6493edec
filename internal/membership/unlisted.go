package membership

import (
	"maps"

	"go.etcd.io/etcd/api/v3/mvccpb"
	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/spancast/spancast/internal/etcdkv"
	nodev1 "github.com/spancast/spancast/pkg/api/node/v1"
)

// A node that is cut off from etcd loses its lease, or never gets one, and serves all the same. Those
// who call it count it as a member for as long as it answers.

// statePage keeps a page of the state, with the largest configuration, under gRPC's 4 MiB.
const statePage = 1 << 20

// keepLapsed notes the members that etcd has dropped against their will, and forgets those that it
// lists again. It needs v.writing.
func (v *View) keepLapsed(last, next *Snapshot) {
	for key, m := range last.listed {
		if next.listed[key] == nil && v.unlisted[key] == nil && !m.GetDraining() && v.answers(m) {
			v.unlisted[key] = m
		}
	}
	maps.DeleteFunc(v.unlisted, func(key memberKey, m *nodev1.Member) bool { return supersedes(next.listed[key], m) })
}

// supersedes reports whether known is the same run as m, or a later one.
func supersedes(known, m *nodev1.Member) bool {
	return known != nil && !known.GetStartedAt().AsTime().Before(m.GetStartedAt().AsTime())
}

// Introduce adds a member that etcd may not list.
func (v *View) Introduce(m *nodev1.Member) {
	v.writing.Lock()
	defer v.writing.Unlock()
	if next := *v.Now(); !supersedes(next.members[keyOf(m)], m) {
		v.unlisted[keyOf(m)] = m
		v.publish(&next, News{Members: true})
	}
}

// dropUnlisted forgets a member that no longer answers, unless etcd lists it.
func (v *View) dropUnlisted(m *nodev1.Member) {
	v.writing.Lock()
	defer v.writing.Unlock()
	if next, known := *v.Now(), v.unlisted[keyOf(m)]; known.GetPeerAddress() == m.GetPeerAddress() {
		delete(v.unlisted, keyOf(m))
		v.publish(&next, News{Members: true})
	}
}

// Export returns the state in pages, for a node that has it only up to an earlier revision.
func (v *View) Export(known int64) (pages []*nodev1.JoinResponse) {
	v.writing.Lock()
	defer v.writing.Unlock()
	if v.Now().Written <= known {
		return nil
	}
	size := statePage
	for _, kv := range v.stored {
		if size >= statePage {
			pages, size = append(pages, &nodev1.JoinResponse{Revision: v.Revision()}), 0
		}
		page := pages[len(pages)-1]
		page.Entries = append(page.Entries, &nodev1.StateEntry{Key: kv.Key, Value: kv.Value, Revision: kv.ModRevision})
		size += len(kv.Key) + len(kv.Value)
	}
	return pages
}

// Adopt takes all the pages of another node's Export, unless the view is as far already.
func (v *View) Adopt(pages []*nodev1.JoinResponse) {
	u := etcdkv.Update{Whole: true}
	for _, page := range pages {
		u.Revision = page.GetRevision()
		for _, e := range page.GetEntries() {
			u.Events = append(u.Events, &clientv3.Event{Type: mvccpb.PUT, Kv: &mvccpb.KeyValue{Key: e.GetKey(), Value: e.GetValue(), ModRevision: e.GetRevision()}})
		}
	}
	v.writing.Lock()
	defer v.writing.Unlock()
	if u.Revision > v.Revision() {
		v.apply(u)
	}
}
