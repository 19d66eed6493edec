package etcd

import (
	"context"
	"fmt"

	"github.com/spancast/spancast/internal/membership"
	"github.com/spancast/spancast/internal/node"
	"github.com/spancast/spancast/internal/role"
	nodev1 "github.com/spancast/spancast/pkg/api/node/v1"
)

// watchQuorum shows members that are missing, and keeps spancast drain from releasing one that the others need.
func watchQuorum(n *node.Node, size func() int) {
	others := func() (running, inService int) {
		for _, m := range n.View.Now().Members(membership.Selector{Role: role.Etcd}) {
			if m.GetId() != n.Config.ID && !n.Peers.Down(m) {
				if running++; !m.GetDraining() {
					inService++
				}
			}
		}
		return running, inService
	}
	n.OnStatus(func(s *nodev1.Status) {
		if running, _ := others(); running+1 < size() {
			s.Problems = append(s.Problems, fmt.Sprintf("only %d of etcd's %d members are running", running+1, size()))
		}
	})
	n.OnHandover(node.Handover{Left: func(context.Context) string {
		// Fewer than three can never spare one, so there is nothing to wait for.
		_, inService := others()
		if all := size(); all >= 3 && inService <= all/2 && n.DrainState() != node.Stopping {
			return fmt.Sprintf("a vote that etcd needs (%d of the other %d members are in service)", inService, all-1)
		}
		return ""
	}})
}
