package admin

import (
	"context"
	"fmt"
	"io"
	"os"
	"slices"
	"time"

	"github.com/dustin/go-humanize/english"
	"github.com/spf13/cobra"
	"google.golang.org/protobuf/types/known/structpb"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/backup"
	"github.com/spancast/spancast/internal/datadir"
	"github.com/spancast/spancast/internal/textfile"
	managev1 "github.com/spancast/spancast/pkg/api/manage/v1"
)

// restoreBatch is how many records go in one call.
const restoreBatch = 50

func backupCommand() *cobra.Command {
	return newCommand(&cobra.Command{
		Use: "backup FILE", Short: "Write the configuration and the catalogue to a file", Args: arguments(1, 1),
		Long: `Write the configuration and the catalogue to a file, or with - to standard output.
The films themselves are not in it, and neither are certificates, sessions or jobs.`,
	}, func(ctx context.Context, a *call, args []string) error {
		if err := a.connect(); err != nil {
			return err
		}
		b, err := a.collect(ctx)
		if err != nil {
			return err
		}
		text, err := b.Encode()
		if err != nil {
			return err
		}
		if args[0] == "-" {
			_, err = a.stdout.Write(text)
			return err
		}
		if err := datadir.WriteFile(args[0], text, 0o600); err != nil {
			return fmt.Errorf("write %s: %w", args[0], err)
		}
		summary := &structpb.Struct{Fields: map[string]*structpb.Value{"assets": structpb.NewNumberValue(float64(len(b.Assets)))}}
		return a.print(summary, func(w io.Writer) {
			fmt.Fprintf(w, "Wrote the configuration and %s to %s.\n", english.Plural(len(b.Assets), "asset", ""), args[0])
		})
	})
}

// collect reads the configuration last. A service stays while it has assets, so that has all of theirs.
func (a *call) collect(ctx context.Context) (*backup.Backup, error) {
	b := &backup.Backup{Time: time.Now()}
	for request := (&managev1.ListAssetsRequest{}); ; {
		page, err := a.manager.ListAssets(ctx, request)
		if err != nil {
			return nil, err
		}
		b.Assets = append(b.Assets, page.GetAssets()...)
		if request.PageToken = page.GetNextPageToken(); request.GetPageToken() == "" {
			break
		}
	}
	stored, err := a.manager.GetConfig(ctx, &managev1.GetConfigRequest{})
	b.Config = stored.GetDocument()
	return b, err
}

func restoreCommand() *cobra.Command {
	return newCommand(&cobra.Command{
		Use: "restore FILE", Short: "Store the configuration and the catalogue from a backup", Args: arguments(1, 1),
		Long: `Apply a backup's configuration, and list its assets again. An id that is listed already
stays as it is, and nothing is removed. It is safe to run again. - is standard input.`,
	}, func(ctx context.Context, a *call, args []string) error {
		b, err := readBackup(args[0])
		if err != nil {
			return err
		}
		if err := a.connect(); err != nil {
			return err
		}
		applied, err := a.manager.ApplyConfig(ctx, &managev1.ApplyConfigRequest{FileName: "the backup's configuration", Document: b.Config})
		if err != nil {
			return err
		}
		Warn(a.stderr, applied.GetWarnings(), applied.GetUnconfirmedNodes())
		total := &managev1.RestoreAssetsResponse{}
		for batch := range slices.Chunk(b.Assets, restoreBatch) {
			done, err := a.manager.RestoreAssets(ctx, &managev1.RestoreAssetsRequest{Assets: batch})
			if err != nil {
				return fmt.Errorf("after %d assets: %w; run it again", total.GetRestored()+total.GetKept(), err)
			}
			total.Restored, total.Kept, total.Gone = total.GetRestored()+done.GetRestored(), total.GetKept()+done.GetKept(), append(total.Gone, done.GetGone()...)
			total.Unreachable += done.GetUnreachable()
		}
		return a.print(total, func(w io.Writer) {
			fmt.Fprintf(w, "Restored the configuration and %s; %d listed already.\n", english.Plural(int(total.GetRestored()), "asset", ""), total.GetKept())
			if count := int(total.GetUnreachable()); count > 0 {
				fmt.Fprintf(w, "No running COF has the master of %s; start the COFs that spancast ls ID shows as not running.\n", english.Plural(count, "asset", ""))
			}
			for _, key := range total.GetGone() {
				fmt.Fprintf(w, "Left out %s, whose master has been deleted since.\n", asset.KeyOf(key))
			}
		})
	})
}

func readBackup(path string) (_ *backup.Backup, err error) {
	var text string
	if path == "-" {
		path = "standard input"
		text, err = textfile.ReadFrom(os.Stdin, path, backup.MaxSize)
	} else {
		text, err = textfile.Read(path, backup.MaxSize)
	}
	if err != nil {
		return nil, err
	}
	return backup.Decode(path, text)
}
