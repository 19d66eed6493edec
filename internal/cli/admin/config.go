package admin

import (
	"context"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/dustin/go-humanize/english"
	"github.com/spf13/cobra"

	"github.com/spancast/spancast/internal/cli/flagtype"
	"github.com/spancast/spancast/internal/config"
	"github.com/spancast/spancast/internal/textfile"
	managev1 "github.com/spancast/spancast/pkg/api/manage/v1"
)

// ReadConfig reads and checks a configuration file, or standard input for "-".
func ReadConfig(path string) (r *managev1.ApplyConfigRequest, err error) {
	r = &managev1.ApplyConfigRequest{FileName: strings.ToValidUTF8(path, "?")}
	if path == "-" {
		r.FileName = "standard input"
		r.Document, err = textfile.ReadFrom(os.Stdin, r.GetFileName(), config.MaxDocument)
	} else {
		r.Document, err = textfile.Read(path, config.MaxDocument)
	}
	if err == nil {
		_, err = config.Parse(r.GetFileName(), r.GetDocument())
	}
	return r, err
}

func applyCommand() *cobra.Command {
	var check, dryRun bool
	c := newCommand(&cobra.Command{
		Use: "apply FILE", Short: "Store delivery services, coverage zones and TLS settings", Args: arguments(1, 1),
		Long: `Store the configuration from a YAML or JSON file. A section that the file has
replaces the stored section, and the others stay. A refused file changes nothing.`,
	}, func(ctx context.Context, a *call, args []string) error {
		request, err := ReadConfig(args[0])
		if err != nil {
			return err
		}
		if check {
			return a.print(&managev1.ApplyConfigResponse{}, func(w io.Writer) { fmt.Fprintln(w, "The file is valid.") })
		}
		if err := a.connect(); err != nil {
			return err
		}
		request.DryRun = dryRun
		applied, err := a.manager.ApplyConfig(ctx, request)
		if err != nil {
			return err
		}
		Warn(a.stderr, applied.GetWarnings(), applied.GetUnconfirmedNodes())
		return a.print(applied, func(w io.Writer) {
			outcome := "Stored. The configuration has"
			if dryRun {
				outcome = "Nothing was stored. The configuration would have"
			}
			fmt.Fprintf(w, "%s %s and %s.\n", outcome, english.Plural(int(applied.GetServices()), "service", ""), english.Plural(int(applied.GetZones()), "zone", ""))
		})
	})
	c.Flags().BoolVar(&check, "check", false, "only check the file; this needs no running CDN")
	c.Flags().BoolVar(&dryRun, "dry-run", false, "check the file against the running CDN, and store nothing")
	flagtype.NotFromEnv(c.Flags(), "check", "dry-run")
	return c
}

func configCommand() *cobra.Command {
	return newCommand(&cobra.Command{
		Use: "config", Short: "Print the stored configuration as YAML, which apply takes", Args: arguments(0, 0),
	}, func(ctx context.Context, a *call, _ []string) error {
		if err := a.connect(); err != nil {
			return err
		}
		stored, err := a.manager.GetConfig(ctx, &managev1.GetConfigRequest{})
		if err != nil {
			return err
		}
		return a.print(stored, func(w io.Writer) { fmt.Fprint(w, stored.GetDocument()) })
	})
}
