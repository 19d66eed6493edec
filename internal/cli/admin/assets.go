package admin

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/cli/flagtype"
	"github.com/spancast/spancast/internal/fault"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	managev1 "github.com/spancast/spancast/pkg/api/manage/v1"
)

func addServiceFlag(c *cobra.Command, service *string, initial string) *cobra.Command {
	c.Flags().Var(flagtype.Name(service, initial), "service", "delivery service")
	flagtype.NotFromEnv(c.Flags(), "service")
	return c
}

func checkID(id string) error {
	if !asset.ValidID(id) {
		return fmt.Errorf("%.250q cannot be an id; use %s", id, asset.IDRule)
	}
	return nil
}

func ingestCommand() *cobra.Command {
	var id, service string
	var renditions []string
	var alwaysProgress bool
	c := &cobra.Command{
		Use: "ingest FILE-or-URL", Short: "Put a film or any other file into the CDN", Args: arguments(1, 1),
		Long: `Put a film or any other file into the CDN. It returns once the asset is durable and can be asked for.
Other bytes under an --id that exists replace that asset. A FILE of - is standard input.
Each --rendition adds another encoding of the film, for HLS and DASH players to choose from. The first
file is the rendition "main", which downloads and RTSP deliver.`,
	}
	newCommand(c, func(ctx context.Context, a *call, args []string) error {
		activeFrom, err := activation(c, "activate-at")
		if err != nil {
			return err
		}
		key := asset.NewKey(service, id)
		if id == "" && args[0] == "-" {
			return errors.New("standard input needs an --id")
		} else if id == "" {
			key.ID = SuggestID(args[0])
		}
		others, err := parseRenditions(renditions, args[0])
		if err := errors.Join(checkID(key.ID), CheckSource(args[0]), err); err != nil {
			return err
		}
		progress := Terminal(a.stderr)
		if alwaysProgress {
			progress = a.stderr
		}
		return a.ingest(ctx, args[0], others, key, id != "", activeFrom, progress)
	})
	c.Flags().StringVar(&id, "id", "", "id of the asset; by default made of the file's name")
	c.Flags().StringArrayVar(&renditions, "rendition", nil, "another encoding, as `NAME=FILE-or-URL`; may be repeated")
	c.Flags().BoolVar(&alwaysProgress, "progress", false, "draw the progress bar even when standard error is no terminal")
	c.Flags().String("activate-at", "", "deliver it only from this `time`, like 2030-01-31T20:00:00Z, or like 90m from now")
	flagtype.NotFromEnv(c.Flags(), "id", "rendition", "activate-at")
	return addServiceFlag(c, &service, asset.DefaultService)
}

func (a *call) ingest(ctx context.Context, place string, others []rendition, key asset.Key, mayReplace bool, activeFrom *timestamppb.Timestamp, progress io.Writer) error {
	if err := a.connect(); err != nil {
		return err
	}
	source, err := OpenSource(ctx, place)
	if err != nil {
		return err
	}
	defer source.Close()
	source.KeepExisting, source.ActiveFrom, source.others = !mayReplace, activeFrom, others
	done, err := source.Ingest(ctx, a.manager, key, progress)
	if fault.Of(err) == fault.InUse {
		return fmt.Errorf("%w; give --id %s to replace it, or another --id", err, key.ID)
	} else if err != nil {
		return err
	}
	Warn(a.stderr, nil, done.GetUnconfirmedNodes())
	return a.print(done, func(w io.Writer) {
		verb := map[commonv1.IngestOutcome]string{
			commonv1.IngestOutcome_INGEST_OUTCOME_ADDED:     "Added",
			commonv1.IngestOutcome_INGEST_OUTCOME_UNCHANGED: "Stored again",
			commonv1.IngestOutcome_INGEST_OUTCOME_REPLACED:  "Replaced",
		}[done.GetOutcome()]
		main := asset.Main(done.GetAsset())
		fmt.Fprintf(w, "%s %s: %s, %s.\n", verb, key.ID, size(main.GetSize()), delivery(main))
		for _, r := range asset.Others(done.GetAsset()) {
			fmt.Fprintf(w, "Rendition %s: %s, %s.\n", r.GetName(), size(r.GetSize()), delivery(r))
		}
		writeNotes(w, done.GetAsset())
	})
}

func size(bytes int64) string { return humanize.IBytes(uint64(bytes)) }

func delivery(r *commonv1.Rendition) string {
	film := r.GetFilm()
	if film == nil {
		return "download only"
	}
	return fmt.Sprintf("%s with %s, %v at %s", film.GetContainer(), strings.Join(film.GetCodecs(), " and "),
		film.GetDuration().AsDuration().Round(100*time.Millisecond), humanize.SIWithDigits(float64(film.GetBitRate()), 1, "bit/s"))
}

func writeNotes(w io.Writer, a *commonv1.Asset) {
	main := asset.Main(a)
	if reason := main.GetDownloadOnlyReason(); reason != "" {
		fmt.Fprintln(w, reason)
	}
	for _, note := range main.GetFilm().GetNotes() {
		fmt.Fprintln(w, note)
	}
	for _, r := range asset.Others(a) {
		for _, note := range r.GetFilm().GetNotes() {
			fmt.Fprintf(w, "%s: %s\n", r.GetName(), note)
		}
	}
}

func listCommand() *cobra.Command {
	var service string
	return addServiceFlag(newCommand(&cobra.Command{
		Use: "ls [ID]", Short: "List the assets, or show one and where its copies are", Args: arguments(0, 1),
	}, func(ctx context.Context, a *call, args []string) error {
		if err := a.connect(); err != nil {
			return err
		}
		if len(args) == 1 {
			return a.show(ctx, asset.NewKey(service, args[0]))
		}
		return a.list(ctx, service)
	}), &service, "")
}

func (a *call) list(ctx context.Context, service string) error {
	all := &managev1.ListAssetsResponse{}
	for token, more := "", true; more; more = token != "" {
		page, err := a.manager.ListAssets(ctx, &managev1.ListAssetsRequest{Service: service, PageToken: token})
		if err != nil {
			return err
		}
		all.Assets, token = append(all.Assets, page.GetAssets()...), page.GetNextPageToken()
	}
	return a.print(all, func(w io.Writer) {
		if len(all.GetAssets()) == 0 {
			fmt.Fprintln(w, "There are no assets. Add one with spancast ingest FILE.")
			return
		}
		fmt.Fprintln(w, "SERVICE\tID\tSIZE\tINGESTED\tDELIVERY")
		for _, found := range all.GetAssets() {
			main := asset.Main(found)
			fmt.Fprintf(w, "%s\t%s\t%s\t%s\t%s\n", found.GetKey().GetService(), found.GetKey().GetId(), size(main.GetSize()),
				found.GetIngestedAt().AsTime().Format(time.RFC3339), strings.TrimSuffix(delivery(main)+": "+main.GetDownloadOnlyReason(), ": "))
		}
	})
}

func (a *call) show(ctx context.Context, key asset.Key) error {
	if err := checkID(key.ID); err != nil {
		return err
	}
	answer, err := a.manager.GetAsset(ctx, &managev1.GetAssetRequest{Service: key.Service, Id: key.ID})
	if err != nil {
		return err
	}
	return a.print(answer, func(w io.Writer) {
		found, main := answer.GetAsset(), asset.Main(answer.GetAsset())
		fmt.Fprintf(w, "Asset\t%s\nVersion\t%s\nIngested\t%s\n", key, found.GetVersion(), found.GetIngestedAt().AsTime().Format(time.RFC3339))
		fmt.Fprintf(w, "File\t%d bytes of %s\nSHA-256\t%s\n", main.GetSize(), main.GetContentType(), main.GetSha256())
		fmt.Fprintf(w, "Delivery\t%s\n", delivery(main))
		for _, r := range asset.Others(found) {
			fmt.Fprintf(w, "Rendition\t%s: %s, %s\n", r.GetName(), size(r.GetSize()), delivery(r))
		}
		holders := slices.Clone(found.GetCofs())
		for i, holder := range holders {
			if slices.Contains(answer.GetAbsentCofs(), holder) {
				holders[i] += " (not running)"
			}
		}
		fmt.Fprintf(w, "Master\t%s\n", cmp.Or(strings.Join(holders, ", "), "none"))
		if found.GetPartner() != "" {
			fmt.Fprintf(w, "Partner\t%s\n", found.GetPartner())
		}
		if from := found.GetActiveFrom(); from != nil {
			fmt.Fprintf(w, "Active\tfrom %s\n", from.AsTime().Format(time.RFC3339))
		}
		for _, held := range answer.GetCopies() {
			extent := "in part"
			switch {
			case held.GetIntact() && held.GetUpload():
				extent = "whole, kept as an upload"
			case held.GetIntact():
				extent = "whole, deployed"
			case held.GetDeployment() != 0:
				extent = "in part, deployed"
			case held.GetComplete():
				extent = "whole"
			}
			fmt.Fprintf(w, "Copy\t%s in %s, %s\n", held.GetCdf().GetId(), held.GetCdf().GetCluster(), extent)
		}
		writeNotes(w, found)
	})
}
