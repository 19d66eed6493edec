package admin

import (
	"context"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"github.com/spancast/spancast/internal/admission"
	"github.com/spancast/spancast/internal/cli/flagtype"
	managev1 "github.com/spancast/spancast/pkg/api/manage/v1"
)

// SessionsCommand returns the commands that act on one session.
func SessionsCommand() *cobra.Command {
	var reason string
	onSession := func(use, short string, run func(context.Context, *call, managev1.SessionServiceClient, string) error) *cobra.Command {
		return newCommand(&cobra.Command{Use: use, Short: short, Args: arguments(1, 1)}, func(ctx context.Context, a *call, args []string) error {
			if err := a.connect(); err != nil {
				return err
			}
			return run(ctx, a, managev1.NewSessionServiceClient(a.manager.Conn), args[0])
		})
	}
	end := onSession("end ID", "End a session, and tell the IPTV platform", func(ctx context.Context, a *call, s managev1.SessionServiceClient, id string) error {
		ended, err := s.EndSession(ctx, &managev1.EndSessionRequest{SessionId: id, Reason: reason})
		if err != nil {
			return err
		}
		return a.print(ended, func(w io.Writer) { fmt.Fprintln(w, "The session is over.") })
	})
	move := onSession("move ID", "Ask the IPTV platform to move a session off its CDF", func(ctx context.Context, a *call, s managev1.SessionServiceClient, id string) error {
		asked, err := s.MoveSession(ctx, &managev1.MoveSessionRequest{SessionId: id, Reason: reason})
		if err != nil {
			return err
		}
		return a.print(asked, func(w io.Writer) { fmt.Fprintln(w, "The IPTV platform has been asked to move the session.") })
	})
	for _, c := range []*cobra.Command{end, move} {
		c.Flags().StringVar(&reason, "reason", "", "what the IPTV platform is told")
		flagtype.NotFromEnv(c.Flags(), "reason")
	}
	sessions := &cobra.Command{Use: "sessions", Short: "Show, end or move a session", Args: cobra.NoArgs}
	sessions.AddCommand(onSession("show ID", "Show a session's terms and where it is", showSession), end, move)
	return sessions
}

func showSession(ctx context.Context, a *call, s managev1.SessionServiceClient, id string) error {
	found, err := s.GetSession(ctx, &managev1.GetSessionRequest{SessionId: id})
	if err != nil {
		return err
	}
	return a.print(found, func(w io.Writer) {
		session, terms := found.GetSession(), found.GetSession().GetTerms()
		fmt.Fprintf(w, "Asset\t%s\nViewer\t%s\n", admission.KeyOf(terms), terms.GetUe().GetIp())
		fmt.Fprintf(w, "Mode\t%s\n", strings.ToLower(strings.TrimPrefix(terms.GetMode().String(), "DELIVERY_MODE_")))
		fmt.Fprintf(w, "CDF\t%s in %s\nPosition\t%v\n", session.GetCdf().GetId(), session.GetCdf().GetCluster(), session.GetPosition().AsDuration())
	})
}
