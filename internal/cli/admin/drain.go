package admin

import (
	"context"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/spancast/spancast/internal/cli/flagtype"
	"github.com/spancast/spancast/internal/role"
	managev1 "github.com/spancast/spancast/pkg/api/manage/v1"
)

const drainPoll = 100 * time.Millisecond

func drainCommand() *cobra.Command {
	var undo bool
	var grace, timeout time.Duration
	c := newCommand(&cobra.Command{
		Use: "drain NODE", Short: "Take a node out of service, and wait until it can be stopped", Args: arguments(1, 1),
		Long: `Take a node out of service, and wait until it can be stopped. A CDF's sessions move to
the others of its cluster, and the masters that only this COF has are copied to another.
The node keeps running, and is in service again after a restart or --undo.`,
	}, func(ctx context.Context, a *call, args []string) error {
		if err := a.connect(); err != nil {
			return err
		}
		for begun, told := time.Now(), ""; ; time.Sleep(drainPoll) {
			answer, err := a.manager.DrainNode(ctx, &managev1.DrainNodeRequest{Id: args[0], Undo: undo, Force: time.Since(begun) >= grace})
			left := strings.Join(answer.GetLeft(), "; ")
			switch {
			case err != nil:
				return err
			case undo:
				return a.print(answer, func(w io.Writer) { fmt.Fprintf(w, "%s is in service.\n", args[0]) })
			case left == "":
				a.warnOfLast(ctx, args[0])
				return a.print(answer, func(w io.Writer) { fmt.Fprintf(w, "%s is drained, and can be stopped.\n", args[0]) })
			case time.Since(begun) >= timeout:
				return fmt.Errorf("after %v, %s still has %s; it stays out of service until a restart or --undo", timeout, args[0], left)
			case left != told:
				told = left
				fmt.Fprintf(a.stderr, "%s still has %s\n", args[0], left)
			}
		}
	})
	c.Flags().BoolVar(&undo, "undo", false, "put the node back into service")
	c.Flags().Var(flagtype.Duration(&grace, 30*time.Second, 0, 24*time.Hour), "grace", "how long streams and downloads that a move breaks off may run on")
	c.Flags().Var(flagtype.Duration(&timeout, time.Hour, 0, 30*24*time.Hour), "timeout", "how long to wait in all")
	flagtype.NotFromEnv(c.Flags(), "undo")
	return c
}

func (a *call) warnOfLast(ctx context.Context, id string) {
	status, _ := a.manager.GetStatus(ctx, &managev1.GetStatusRequest{}) // the node is drained all the same
	for _, drained := range status.GetNodes() {
		m := drained.GetMember()
		replaces := func(n *managev1.Node) bool {
			other := n.GetMember()
			return other.GetId() != id && other.GetRole() == m.GetRole() && other.GetCluster() == m.GetCluster() && n.GetAnswered() && !other.GetDraining()
		}
		if m.GetId() == id && !slices.ContainsFunc(status.GetNodes(), replaces) {
			fmt.Fprintf(a.stderr, "warning: no other %s is in service to take its place\n", role.Name(m.GetRole()))
		}
	}
}
