package node

import (
	"context"
	"sync"
	"time"

	healthv1 "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/protobuf/proto"

	"github.com/spancast/spancast/internal/fault"
	nodev1 "github.com/spancast/spancast/pkg/api/node/v1"
)

// handoverPoll is how often a node that is stopping looks at what it has left to hand over.
const handoverPoll = 50 * time.Millisecond

// Handover is how a role gets rid of its work, for spancast drain and at SIGTERM alike.
type Handover struct {
	// Set hears that the node is drained, or takes work again. It must not wait. It may be nil.
	Set func(DrainState)
	// Left describes what would suffer if the node stopped now, and is empty if nothing would.
	Left func(context.Context) string
}

// DrainState says how far a node is out of service.
type DrainState int

// The states.
const (
	InService DrainState = iota
	Drained
	// Forced gives work away even where a viewer will notice.
	Forced
	// Stopping is Drained for good.
	Stopping
)

// service is whether a node takes work.
type service struct {
	handovers []Handover
	changed   chan struct{}

	mu    sync.Mutex
	ready bool
	state DrainState
}

// OnHandover adds to what the node does when it is drained.
func (n *Node) OnHandover(h Handover) { n.service.handovers = append(n.service.handovers, h) }

// DrainState returns how far the node is out of service.
func (n *Node) DrainState() DrainState {
	n.service.mu.Lock()
	defer n.service.mu.Unlock()
	return n.service.state
}

// Member returns the node's membership record as it stands.
func (n *Node) Member() *nodev1.Member {
	m := proto.CloneOf(n.member)
	m.Draining = n.DrainState() != InService
	return m
}

func (n *Node) setDrainState(state DrainState) error {
	s := &n.service
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case s.state == Stopping && state == InService:
		return fault.New(fault.Unavailable, "%s is shutting down", n.Config.ID)
	case s.state == Stopping || s.state == state:
		return nil
	}
	s.state = state
	n.showHealth()
	for _, h := range s.handovers {
		if h.Set != nil {
			h.Set(state)
		}
	}
	select {
	case s.changed <- struct{}{}:
	default:
	}
	return nil
}

// showHealth needs n.service.mu.
func (n *Node) showHealth() {
	status := healthv1.HealthCheckResponse_NOT_SERVING
	if n.service.ready && n.service.state == InService {
		status = healthv1.HealthCheckResponse_SERVING
	}
	n.Health.SetServingStatus("", status)
}

func (n *Node) left(ctx context.Context) (left []string) {
	for _, h := range n.service.handovers {
		if what := h.Left(ctx); what != "" {
			left = append(left, what)
		}
	}
	return left
}

func (n *Node) awaitHandover(ctx context.Context) {
	for left := n.left(ctx); len(left) > 0; left = n.left(ctx) {
		select {
		case <-ctx.Done():
			n.Log.Warn("the drain timeout has come", "left", left)
			return
		case <-time.After(handoverPoll):
		}
	}
}

func (s statusServer) Drain(ctx context.Context, request *nodev1.DrainRequest) (*nodev1.DrainResponse, error) {
	if err := s.checkMeant(request.GetNodeId()); err != nil {
		return nil, err
	}
	state := Drained
	if request.GetUndo() {
		return &nodev1.DrainResponse{}, s.node.setDrainState(InService)
	} else if request.GetForce() {
		state = Forced
	}
	if err := s.node.setDrainState(state); err != nil {
		return nil, err
	}
	return &nodev1.DrainResponse{Left: s.node.left(ctx)}, nil
}
