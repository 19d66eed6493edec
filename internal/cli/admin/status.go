package admin

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/spancast/spancast/internal/role"
	managev1 "github.com/spancast/spancast/pkg/api/manage/v1"
)

func statusCommand() *cobra.Command {
	return newCommand(&cobra.Command{
		Use: "status", Short: "Show each node, its load and its problems", Args: arguments(0, 0),
	}, func(ctx context.Context, a *call, _ []string) error {
		if err := a.connect(); err != nil {
			return err
		}
		status, err := a.manager.GetStatus(ctx, &managev1.GetStatusRequest{})
		if err != nil {
			return err
		}
		return a.print(status, func(w io.Writer) { writeStatus(w, status.GetNodes()) })
	})
}

func writeStatus(w io.Writer, nodes []*managev1.Node) {
	fmt.Fprintln(w, "ROLE\tID\tCLUSTER\tSTATE\tUP\tSESSIONS\tPROMISED\tSTORE")
	for _, n := range nodes {
		m, sessions, promised, store := n.GetMember(), "-", "-", "-"
		if cdf := n.GetStatus().GetCdf(); cdf != nil {
			sessions = fmt.Sprintf("%d of %d", cdf.GetSessions(), cdf.GetMaxSessions())
			if promised = humanize.SIWithDigits(float64(cdf.GetBitRate()), 1, "bit/s"); cdf.GetMaxBitRate() > 0 {
				promised += " of " + humanize.SIWithDigits(float64(cdf.GetMaxBitRate()), 1, "bit/s")
			}
			store = size(cdf.GetStoreBytes()) + " of " + size(cdf.GetMaxStoreBytes())
		}
		fmt.Fprintf(w, "%s\t%s\t%s\t%s\t%v\t%s\t%s\t%s\n", role.Name(m.GetRole()), m.GetId(), cmp.Or(m.GetCluster(), "-"), state(n),
			time.Since(m.GetStartedAt().AsTime()).Round(time.Second), sessions, promised, store)
	}
	for _, n := range nodes {
		for _, problem := range n.GetStatus().GetProblems() {
			fmt.Fprintf(w, "%s: %s\n", n.GetMember().GetId(), problem)
		}
	}
	for _, r := range role.All() {
		// An operator's own etcd does not register.
		if r != role.Etcd && !slices.ContainsFunc(nodes, func(n *managev1.Node) bool { return n.GetMember().GetRole() == r }) {
			fmt.Fprintf(w, "No %s is running.\n", role.Name(r))
		}
	}
}

func state(n *managev1.Node) string {
	switch {
	case !n.GetAnswered():
		return "unreachable"
	case n.GetStatus().GetCdf().GetDraining() || n.GetMember().GetDraining():
		return "draining"
	case len(n.GetStatus().GetProblems()) > 0:
		return "degraded"
	}
	return "ready"
}
