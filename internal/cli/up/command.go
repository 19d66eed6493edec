// Package up runs every role on one machine. It starts each by the same command line that an
// operator would use, and they talk over the same gRPC calls.
package up

import (
	"context"
	"io"
	"net/netip"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/spancast/spancast/internal/admission"
	"github.com/spancast/spancast/internal/cli/flagtype"
	"github.com/spancast/spancast/internal/node"
	"github.com/spancast/spancast/internal/telemetry"
)

// Loopback is where every role listens unless told otherwise.
var Loopback = netip.AddrFrom4([4]byte{127, 0, 0, 1})

// Runner runs a command of this program in this process.
type Runner func(ctx context.Context, args []string, stdout, stderr io.Writer) error

type options struct {
	data, config               string
	clusters, cdfs             int
	public, partner            node.Interface
	freePorts, processes, demo bool
	noTLS                      bool
	storeSize                  int64
	capacity                   admission.Capacity
	telemetry                  telemetry.Config
	files                      []string
}

// Command returns the command up, which starts roles through run.
func Command(run Runner) *cobra.Command {
	var o options
	c := &cobra.Command{
		Use:   "up [FILE-or-URL...]",
		Short: "Run the whole CDN on this machine",
		Long: `Run the whole CDN on this machine, and ingest the files named. Anyone who can reach it may watch.
The roles also read their own variables, such as SPANCAST_SESSION_TIMEOUT, except for addresses,
ports and folders, which up chooses.`,
		RunE: func(c *cobra.Command, files []string) error {
			o.files = files
			return o.run(c.Context(), run, c.OutOrStdout(), c.ErrOrStderr())
		},
	}
	f := c.Flags()
	f.StringVar(&o.data, "data", "", "folder for all state; by default spancast in the user's data folder")
	f.StringVar(&o.config, "config", "", "configuration to apply before reporting ready")
	f.Var(flagtype.Count(&o.clusters, 1, 1, maxCDFs), "clusters", "number of clusters")
	f.Var(flagtype.Count(&o.cdfs, 1, 1, maxCDFs), "cdfs", "number of CDFs in each cluster")
	f.Var(flagtype.IP(&o.public.Listen, Loopback), "listen", "address for viewers and API clients")
	f.StringVar(&o.public.Advertise, "advertise", "", "host under which they reach this machine; by default its address")
	f.BoolVar(&o.freePorts, "free-ports", false, "pick unused ports, in place of the documented ones")
	f.BoolVar(&o.processes, "processes", false, "run each role as a child process")
	f.BoolVar(&o.demo, "demo", false, "ingest a built-in sample film, with the id demo")
	f.BoolVar(&o.noTLS, "no-tls", false, "use no TLS for the APIs, even beyond loopback")
	AddPartnerFlags(f, &o.partner)
	AddCapacityFlags(f, &o.storeSize, &o.capacity)
	AddTelemetryFlags(f, &o.telemetry, "warn")
	return c
}

// AddTelemetryFlags adds the flags that up passes on to every role.
func AddTelemetryFlags(f *pflag.FlagSet, cfg *telemetry.Config, level string) {
	f.StringVar(&cfg.LogLevel, "log-level", level, "debug, info, warn or error")
	f.StringVar(&cfg.LogFormat, "log-format", "text", "text or json")
	f.StringVar(&cfg.OTLPEndpoint, "otlp-endpoint", "", "URL of a collector for traces, like http://127.0.0.1:4317")
}

// AddCapacityFlags adds the flags that up passes on to every CDF.
func AddCapacityFlags(f *pflag.FlagSet, storeSize *int64, c *admission.Capacity) {
	f.Var(flagtype.Size(storeSize, 10<<30), "store-size", "most content that a CDF keeps on disk")
	f.Var(flagtype.Count(&c.Sessions, 10_000, 1, 1_000_000), "max-sessions", "most sessions and streams on a CDF")
	f.Var(flagtype.BitRate(&c.BitRate, 0), "max-bit-rate", "most that a CDF sends to viewers, like 9Gbit/s")
	f.Var(flagtype.LeastBitRate(&c.Floor, 500_000), "best-effort-floor", "what a best-effort download is promised under --max-bit-rate")
	f.Var(flagtype.Count(&c.ReservePercent, 0, 0, 45), "reserve-percent", "share of a CDF that only high priority may take; low leaves twice that")
}

// AddPartnerFlags adds the flags that up passes on to every role that meets partners.
func AddPartnerFlags(f *pflag.FlagSet, on *node.Interface) {
	f.Var(flagtype.IP(&on.Listen, netip.Addr{}), "partner-listen", "address for partner CDNs; without it, none can call")
	f.StringVar(&on.Advertise, "partner-advertise", "", "host under which partner CDNs reach that address")
}
