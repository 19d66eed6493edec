// Package cli is the command line.
package cli

import (
	"context"
	"fmt"
	"io"
	"os"
	"os/signal"
	"runtime"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/spancast/spancast/internal/cli/admin"
	"github.com/spancast/spancast/internal/cli/flagtype"
	"github.com/spancast/spancast/internal/cli/up"
	"github.com/spancast/spancast/internal/node"
)

// ballast is never touched, so it takes no memory itself. It lets as much more garbage gather between
// collections, where a role with a heap of a few MiB would collect dozens of times a second.
const ballast = 24 << 20

// Main runs a command and returns its exit code. The first SIGTERM or interrupt asks it to stop,
// and a second ends the process.
func Main(args []string) int {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	if os.Getenv(up.ChildVariable) == "" {
		context.AfterFunc(ctx, stop)
	}
	defer runtime.KeepAlive(make([]byte, ballast))
	if err := Run(ctx, args, os.Stdout, os.Stderr); err != nil {
		fmt.Fprintln(os.Stderr, "spancast:", err)
		return 1
	}
	return 0
}

// Run runs a command.
func Run(ctx context.Context, args []string, stdout, stderr io.Writer) error {
	root := newRoot()
	root.SetArgs(args)
	root.SetOut(stdout)
	root.SetErr(stderr)
	return root.ExecuteContext(ctx)
}

const rolesGroup = "Run one role:"

func newRoot() *cobra.Command {
	root := &cobra.Command{
		Use: "spancast",
		Long: `Spancast is a video CDN that a network operator runs itself. Try: spancast up --demo

A flag can also be set by a variable: SPANCAST_LOG_LEVEL for --log-level, and so on.`,
		Version:           node.Release(),
		SilenceUsage:      true,
		SilenceErrors:     true,
		PersistentPreRunE: func(c *cobra.Command, _ []string) error { return flagtype.FromEnv(c.Flags()) },
	}
	root.SetFlagErrorFunc(func(c *cobra.Command, err error) error { return fmt.Errorf("%w; see %s --help", err, c.CommandPath()) })
	for _, group := range []struct {
		title    string
		commands []*cobra.Command
	}{
		{"Start:", []*cobra.Command{up.Command(Run), initCommand(), readyCommand()}},
		{"Manage:", append(admin.Commands(), admin.SessionsCommand())},
		{rolesGroup, roleCommands()},
	} {
		root.AddGroup(&cobra.Group{ID: group.title, Title: group.title})
		for _, c := range group.commands {
			c.GroupID = group.title
			root.AddCommand(c)
		}
	}
	root.AddCommand(referenceCommand())
	return root
}
