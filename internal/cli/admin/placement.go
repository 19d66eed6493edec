package admin

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/spf13/cobra"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/cli/flagtype"
	"github.com/spancast/spancast/internal/config"
	"github.com/spancast/spancast/internal/timespan"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	managev1 "github.com/spancast/spancast/pkg/api/manage/v1"
)

// jobCommand makes c a command that starts a job about one asset, and follows it.
func jobCommand(c *cobra.Command, start func(ctx context.Context, a *call, key asset.Key) (*commonv1.Job, error)) {
	var service string
	var detach bool
	c.Args = arguments(1, 1)
	newCommand(c, func(ctx context.Context, a *call, args []string) error {
		if err := checkID(args[0]); err != nil {
			return err
		}
		if err := a.connect(); err != nil {
			return err
		}
		job, err := start(ctx, a, asset.NewKey(service, args[0]))
		if err != nil || job == nil {
			return err
		}
		return a.follow(ctx, job, !detach)
	})
	c.Flags().BoolVar(&detach, "no-wait", false, "return once the job is stored")
	flagtype.NotFromEnv(c.Flags(), "no-wait")
	addServiceFlag(c, &service, asset.DefaultService)
}

// checkCopies refuses what the API would take for its default.
func checkCopies(c *cobra.Command, copies int32) error {
	if c.Flags().Changed("copies") && (copies < 1 || copies > config.MaxCopies) {
		return fmt.Errorf("--copies must be from 1 to %d", config.MaxCopies)
	}
	return nil
}

func deployCommand() *cobra.Command {
	r := &managev1.DeployAssetRequest{}
	c := &cobra.Command{
		Use: "deploy ID", Short: "Put an asset on CDFs before viewers ask for it",
		Long: `Put an asset on CDFs before viewers ask for it, with all its renditions. Deployed copies are never evicted.
Copies that are there already count, so the command can be repeated.`,
	}
	jobCommand(c, func(ctx context.Context, a *call, key asset.Key) (*commonv1.Job, error) {
		if err := checkCopies(c, r.GetCopies()); err != nil {
			return nil, err
		}
		if c.Flags().Changed("cluster") && len(r.GetClusters()) == 0 {
			return nil, errors.New("--cluster needs a name; leave it out to deploy to every cluster")
		}
		r.Service, r.Id = key.Service, key.ID
		started, err := a.manager.DeployAsset(ctx, r)
		return started.GetJob(), err
	})
	c.Flags().StringSliceVar(&r.Clusters, "cluster", nil, "`cluster` to deploy to, which may be repeated; by default all that the service may use")
	c.Flags().Int32Var(&r.Copies, "copies", 1, "how many CDFs of each cluster are to hold it")
	c.Flags().BoolVar(&r.Push, "push", false, "have the COF send it, where the CDFs would pull")
	flagtype.NotFromEnv(c.Flags(), "cluster", "copies", "push")
	return c
}

func copyCommand() *cobra.Command {
	r := &managev1.CopyAssetRequest{}
	var toOrigin bool
	c := &cobra.Command{
		Use: "copy ID --to CLUSTER", Short: "Deploy an asset from a CDF that has it",
		Long: "Deploy an asset from a CDF that has it: within a cluster, between clusters, or between regions.\n" +
			"With --to-origin, give a COF the master of an asset that has none, such as a viewer's upload.",
	}
	jobCommand(c, func(ctx context.Context, a *call, key asset.Key) (*commonv1.Job, error) {
		if toOrigin {
			started, err := a.manager.CopyToOrigin(ctx, &managev1.CopyToOriginRequest{Service: key.Service, Id: key.ID})
			return started.GetJob(), err
		}
		if r.GetToCluster() == "" {
			return nil, errors.New("name the cluster that is to get the copy with --to")
		}
		if err := checkCopies(c, r.GetCopies()); err != nil {
			return nil, err
		}
		r.Service, r.Id = key.Service, key.ID
		started, err := a.manager.CopyAsset(ctx, r)
		return started.GetJob(), err
	})
	c.Flags().StringVar(&r.ToCluster, "to", "", "`cluster` that is to get it")
	c.Flags().StringVar(&r.FromCluster, "from", "", "`cluster` to take it from; by default the nearest that has it")
	c.Flags().Int32Var(&r.Copies, "copies", 0, "how many CDFs of --to are to hold it; by default 1, or 2 where that is --from too")
	c.Flags().BoolVar(&r.Push, "push", false, "have the CDF that has it send, where the others would pull")
	c.Flags().BoolVar(&toOrigin, "to-origin", false, "copy it to a COF, in place of a cluster")
	for _, other := range []string{"to", "from", "copies", "push"} {
		c.MarkFlagsMutuallyExclusive("to-origin", other)
	}
	flagtype.NotFromEnv(c.Flags(), "to", "from", "copies", "push", "to-origin")
	return c
}

func removeCommand() *cobra.Command {
	var cluster, cdf string
	var master bool
	c := &cobra.Command{
		Use: "rm ID", Short: "Remove an asset everywhere and end its sessions, or remove some of its copies",
		Long: `Remove an asset everywhere, and end its sessions. With --cdf, --cluster or --master, remove only those
copies: the asset stays and its sessions go on, and the last copy is refused.`,
	}
	jobCommand(c, func(ctx context.Context, a *call, key asset.Key) (*commonv1.Job, error) {
		// An empty value, as of a variable that is not set, must not fall through to removing everything.
		switch given := c.Flags().Changed; {
		case master:
			started, err := a.manager.RemoveMaster(ctx, &managev1.RemoveMasterRequest{Service: key.Service, Id: key.ID})
			return started.GetJob(), err
		case given("cluster") || given("cdf") || given("master"):
			started, err := a.manager.RemoveCopies(ctx, &managev1.RemoveCopiesRequest{Service: key.Service, Id: key.ID, Cluster: cluster, Cdf: cdf})
			return started.GetJob(), err
		case given("no-wait"):
			return nil, errors.New("--no-wait is for --cdf, --cluster and --master")
		}
		removed, err := a.manager.RemoveAsset(ctx, &managev1.RemoveAssetRequest{Service: key.Service, Id: key.ID})
		if err != nil {
			return nil, err
		}
		Warn(a.stderr, nil, removed.GetUnconfirmedNodes())
		return nil, a.print(removed, func(w io.Writer) { fmt.Fprintf(w, "Removed %s.\n", key.ID) })
	})
	c.Flags().StringVar(&cdf, "cdf", "", "remove only the copy of the CDF with this `id`")
	c.Flags().StringVar(&cluster, "cluster", "", "remove only the copies of this `cluster`")
	c.Flags().BoolVar(&master, "master", false, "remove only the master copy, and leave the asset to its deployed copies")
	c.MarkFlagsMutuallyExclusive("cdf", "cluster", "master")
	flagtype.NotFromEnv(c.Flags(), "cdf", "cluster", "master")
	return c
}

// activation reads the flag of that name. It gives nil for one that was not given.
func activation(c *cobra.Command, flag string) (*timestamppb.Timestamp, error) {
	if !c.Flags().Changed(flag) {
		return nil, nil
	}
	text := c.Flags().Lookup(flag).Value.String()
	if wait, err := timespan.Parse(text); err == nil && wait >= 0 {
		return timestamppb.New(time.Now().Add(wait)), nil
	}
	at, err := time.Parse(time.RFC3339, text)
	if err != nil {
		return nil, fmt.Errorf("--%s: %.60q is no time; write it like 2030-01-31T20:00:00+01:00, or like 90m from now", flag, text)
	}
	return timestamppb.New(at), nil
}

func activateCommand() *cobra.Command {
	var service string
	c := &cobra.Command{
		Use: "activate ID", Short: "Set the time from which an asset is delivered", Args: arguments(1, 1),
		Long: "Set the time from which an asset is delivered. Until then it can be deployed and copied, and viewers are refused.",
	}
	newCommand(c, func(ctx context.Context, a *call, args []string) error {
		at, err := activation(c, "at")
		if err := errors.Join(checkID(args[0]), err); err != nil {
			return err
		}
		if err := a.connect(); err != nil {
			return err
		}
		set, err := a.manager.ActivateAsset(ctx, &managev1.ActivateAssetRequest{Service: service, Id: args[0], ActiveFrom: at})
		if err != nil {
			return err
		}
		Warn(a.stderr, nil, set.GetUnconfirmedNodes())
		return a.print(set, func(w io.Writer) {
			if at == nil {
				fmt.Fprintf(w, "%s is active.\n", args[0])
			} else {
				fmt.Fprintf(w, "%s is active from %s.\n", args[0], at.AsTime().Format(time.RFC3339))
			}
		})
	})
	c.Flags().String("at", "", "`time` like 2030-01-31T20:00:00Z, or like 90m from now; by default at once")
	flagtype.NotFromEnv(c.Flags(), "at")
	return addServiceFlag(c, &service, asset.DefaultService)
}
