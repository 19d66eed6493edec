package manager

import (
	"context"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/spancast/spancast/internal/door"
	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/membership"
	"github.com/spancast/spancast/internal/node"
	"github.com/spancast/spancast/internal/recorder"
	managev1 "github.com/spancast/spancast/pkg/api/manage/v1"
	nodev1 "github.com/spancast/spancast/pkg/api/node/v1"
)

const (
	// maxMessageWatches is half of what a node takes, which leaves room for another manager.
	maxMessageWatches = 8
	rewatchPause      = 250 * time.Millisecond
)

type messageServer struct {
	managev1.UnimplementedMessageServiceServer
	node     *node.Node
	draining chan struct{}
	watches  atomic.Int32
}

func (s *server) addMessages(api *door.API) {
	m := &messageServer{node: s.node, draining: make(chan struct{})}
	s.node.OnDrain(func(context.Context) { close(m.draining) })
	api.Services = append(api.Services, func(r grpc.ServiceRegistrar) { managev1.RegisterMessageServiceServer(r, m) })
	api.Routes = append(api.Routes, managev1.RegisterMessageServiceHandler)
}

// WatchMessages holds one page of each node at most. A slow watcher so holds up the nodes' streams,
// and they drop and count what does not fit.
func (s *messageServer) WatchMessages(r *managev1.WatchMessagesRequest, to managev1.MessageService_WatchMessagesServer) error {
	defer s.watches.Add(-1)
	if s.watches.Add(1) > maxMessageWatches {
		return fault.New(fault.Busy, "this manager has %d watches of messages, which is its limit", maxMessageWatches)
	}
	changed, unsubscribe := s.node.View.MembersChanged()
	defer unsubscribe()
	m := &merger{node: s.node, filter: r, pages: make(chan nodePage), followed: map[membership.Selector]bool{}, until: map[membership.Selector]time.Time{}}
	defer m.followers.Wait()
	ctx, cancel := context.WithCancel(to.Context())
	defer cancel()

	// The followers of the first members hold back their second pages until all have given a first.
	started := make(chan struct{})
	m.followMembers(ctx, started)
	unheard, next := maps.Clone(m.followed), &managev1.WatchMessagesResponse{}
	beat := time.NewTicker(recorder.Heartbeat)
	for {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-s.draining:
			return fault.New(fault.Unavailable, "this manager is shutting down; watch again")
		case <-changed:
			m.followMembers(ctx, started)
			continue
		case <-beat.C:
		case p := <-m.pages:
			delete(unheard, p.from)
			if m.take(p, next); len(next.Messages)+len(next.Gaps)+len(next.Recording) == 0 {
				continue
			}
			if p.left { // it may have joined again meanwhile
				m.followMembers(ctx, started)
			}
		}
		if len(unheard) > 0 {
			continue
		}
		if unheard != nil {
			unheard = nil
			close(started)
		}
		next.CompleteUntil = m.completeUntil()
		if err := to.Send(next); err != nil {
			return fault.New(fault.Cancelled, "send messages: %w", err)
		}
		next = &managev1.WatchMessagesResponse{}
	}
}

// merger is one watch of all nodes.
type merger struct {
	node      *node.Node
	filter    *managev1.WatchMessagesRequest
	pages     chan nodePage
	followers sync.WaitGroup
	followed  map[membership.Selector]bool
	// until has the nodes that are recording.
	until map[membership.Selector]time.Time
}

// nodePage is a page, or else the error that ended a node's stream.
type nodePage struct {
	from membership.Selector
	page *nodev1.WatchMessagesResponse
	err  error
	// left is set in a follower's last word, when its node is no member any more.
	left bool
}

func (m *merger) followMembers(ctx context.Context, started <-chan struct{}) {
	for _, member := range m.node.View.Now().Members(membership.Selector{}) {
		if from := (membership.Selector{Role: member.GetRole(), ID: member.GetId()}); !m.followed[from] {
			m.followed[from] = true
			m.followers.Go(func() { m.follow(ctx, from, started) })
		}
	}
}

// follow watches a node until its stream ends, even after it has left, so as to get its last records.
func (m *merger) follow(ctx context.Context, from membership.Selector, started <-chan struct{}) {
	pass := func(p nodePage) {
		select {
		case m.pages <- p:
		case <-ctx.Done():
		}
		select {
		case <-started:
		case <-ctx.Done():
		}
	}
	request := &nodev1.WatchMessagesRequest{NodeId: from.ID, Service: m.filter.GetService(), ContentId: m.filter.GetContentId()}
	for told := false; ctx.Err() == nil; told = true {
		stream, err := nodev1.NewNodeServiceClient(m.node.Peers.To(from)).WatchMessages(ctx, request)
		for err == nil {
			var page *nodev1.WatchMessagesResponse
			if page, err = stream.Recv(); err == nil {
				told = false
				pass(nodePage{from: from, page: page})
			}
		}
		left := m.node.View.Now().Member(from.Role, from.ID) == nil
		if left || !told {
			pass(nodePage{from: from, err: err, left: left})
		}
		if left {
			return
		}
		select {
		case <-ctx.Done():
		case <-time.After(rewatchPause):
		}
	}
}

func (m *merger) take(p nodePage, into *managev1.WatchMessagesResponse) {
	party := &nodev1.Party{Role: p.from.Role, Id: p.from.ID}
	if p.left {
		delete(m.followed, p.from)
	}
	if p.err != nil {
		delete(m.until, p.from)
		into.Gaps = append(into.Gaps, &managev1.Gap{Node: party, Reason: p.err.Error()})
		return
	}
	if _, known := m.until[p.from]; !known {
		into.Recording = append(into.Recording, party)
	}
	m.until[p.from] = p.page.GetCompleteUntil().AsTime()
	into.Messages = append(into.Messages, p.page.GetMessages()...)
	if lost := p.page.GetLost(); lost > 0 {
		into.Gaps = append(into.Gaps, &managev1.Gap{Node: party, Lost: lost, Reason: "the watcher fell behind; read faster, or watch one asset"})
	}
}

func (m *merger) completeUntil() *timestamppb.Timestamp {
	if len(m.until) == 0 {
		return nil
	}
	return timestamppb.New(slices.MinFunc(slices.Collect(maps.Values(m.until)), time.Time.Compare))
}
