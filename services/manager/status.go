package manager

import (
	"context"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/membership"
	managev1 "github.com/spancast/spancast/pkg/api/manage/v1"
	nodev1 "github.com/spancast/spancast/pkg/api/node/v1"
)

const (
	surveyTimeout = 2 * time.Second
	surveyWidth   = 256
)

func (s *server) GetStatus(ctx context.Context, _ *managev1.GetStatusRequest) (*managev1.GetStatusResponse, error) {
	return &managev1.GetStatusResponse{Nodes: s.survey(ctx, s.node.View.Now().Written)}, nil
}

// confirm waits until every member has acted on a write, and returns those that did not say so.
func (s *server) confirm(ctx context.Context, revision int64) (unconfirmed []string) {
	for _, n := range s.survey(ctx, revision) {
		if !n.GetAnswered() {
			unconfirmed = append(unconfirmed, n.GetMember().GetId())
		}
	}
	return unconfirmed
}

func (s *server) survey(ctx context.Context, revision int64) []*managev1.Node {
	ctx, cancel := context.WithTimeout(ctx, surveyTimeout)
	defer cancel()
	members := s.node.View.Now().Members(membership.Selector{})
	nodes := make([]*managev1.Node, len(members))
	var calls errgroup.Group
	calls.SetLimit(surveyWidth)
	for i, m := range members {
		calls.Go(func() error {
			peer := nodev1.NewNodeServiceClient(s.node.Peers.To(membership.Selector{Role: m.GetRole(), ID: m.GetId()}))
			answer, err := peer.GetStatus(ctx, &nodev1.GetStatusRequest{MinRevision: revision, NodeId: m.GetId()})
			if nodes[i] = (&managev1.Node{Member: m, Status: answer.GetStatus(), Answered: err == nil}); err != nil {
				nodes[i].Status = &nodev1.Status{Problems: []string{err.Error()}}
			}
			return nil
		})
	}
	_ = calls.Wait()
	return nodes
}

func (s *server) DrainNode(ctx context.Context, r *managev1.DrainNodeRequest) (*managev1.DrainNodeResponse, error) {
	found := s.node.View.Now().Members(membership.Selector{ID: r.GetId()})
	if len(found) == 0 {
		return nil, fault.New(fault.UnknownNode, "no node %q is running; spancast status lists them", r.GetId())
	} else if len(found) > 1 {
		return nil, fault.New(fault.BadField, "%d roles have a node %q; give each its own --id", len(found), r.GetId())
	}
	peer := nodev1.NewNodeServiceClient(s.node.Peers.To(membership.Selector{Role: found[0].GetRole(), ID: r.GetId()}))
	answer, err := peer.Drain(ctx, &nodev1.DrainRequest{NodeId: r.GetId(), Undo: r.GetUndo(), Force: r.GetForce()})
	return &managev1.DrainNodeResponse{Left: answer.GetLeft()}, err
}
