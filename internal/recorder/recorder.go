// Package recorder notes the calls that a node serves, for as long as somebody watches: who called
// whom, over which reference point, and about which asset. It never keeps a payload or a session id.
package recorder

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/role"
	nodev1 "github.com/spancast/spancast/pkg/api/node/v1"
)

const (
	maxWatches = 16
	// maxWaiting is how far a watcher may fall behind. So many of the largest records fit in one
	// gRPC message of 4 MiB.
	maxWaiting = 4096
	// Heartbeat is the longest silence of a watch.
	Heartbeat = 200 * time.Millisecond
)

// Recorder is one node's.
type Recorder struct {
	self           *nodev1.Party
	calls, watched atomic.Int64

	mu      sync.Mutex
	watches []*watch
}

type watch struct {
	filter  *nodev1.WatchMessagesRequest
	ready   chan struct{}
	waiting []*nodev1.Message
	lost    int64
}

// New returns the recorder of the node id.
func New(roleName, id string) *Recorder {
	return &Recorder{self: &nodev1.Party{Role: role.Parse(roleName), Id: id}}
}

// NodeID returns the id of the recorder's node.
func (r *Recorder) NodeID() string { return r.self.GetId() }

// Watches returns how many watch. While none does, nothing need be recorded.
func (r *Recorder) Watches() int64 { return r.watched.Load() }

// Watch sends the records that match filter, until ctx ends or leaving is closed.
func (r *Recorder) Watch(ctx context.Context, filter *nodev1.WatchMessagesRequest, leaving <-chan struct{}, send func(*nodev1.WatchMessagesResponse) error) error {
	w := &watch{filter: filter, ready: make(chan struct{}, 1)}
	if !r.join(w) {
		return fault.New(fault.Busy, "this node has %d watches of its messages, which is its limit", maxWatches)
	}
	defer r.part(w)
	silence := time.NewTimer(Heartbeat)
	for last := false; ; silence.Reset(Heartbeat) {
		if err := send(r.take(w)); err != nil {
			return fault.New(fault.Cancelled, "send messages: %w", err)
		}
		if last {
			return fault.New(fault.Unavailable, "this node is shutting down")
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-leaving:
			last = true
		case <-w.ready:
		case <-silence.C:
		}
	}
}

func (r *Recorder) join(w *watch) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.watches) == maxWatches {
		return false
	}
	r.watches = append(r.watches, w)
	r.watched.Add(1)
	return true
}

func (r *Recorder) part(w *watch) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.watches = slices.DeleteFunc(r.watches, func(other *watch) bool { return other == w })
	r.watched.Add(-1)
}

func (r *Recorder) take(w *watch) *nodev1.WatchMessagesResponse {
	r.mu.Lock()
	defer r.mu.Unlock()
	page := &nodev1.WatchMessagesResponse{Messages: w.waiting, Lost: w.lost, CompleteUntil: timestamppb.Now()}
	w.waiting, w.lost = nil, 0
	return page
}

// add reads the clock under the lock, so that no record can be older than a page that went before it.
func (r *Recorder) add(m *nodev1.Message) {
	r.mu.Lock()
	defer r.mu.Unlock()
	m.Time = timestamppb.Now()
	for _, w := range r.watches {
		switch {
		case !w.wants(m):
			continue
		case len(w.waiting) == maxWaiting:
			w.lost++
		default:
			w.waiting = append(w.waiting, m)
		}
		select {
		case w.ready <- struct{}{}:
		default:
		}
	}
}

func (w *watch) wants(m *nodev1.Message) bool {
	service, id := w.filter.GetService(), w.filter.GetContentId()
	return (service == "" || service == m.GetAsset().GetService()) && (id == "" || id == m.GetAsset().GetId())
}
