package cli

import (
	"github.com/spf13/pflag"

	"github.com/spancast/spancast/internal/cli/flagtype"
	"github.com/spancast/spancast/internal/cli/up"
	"github.com/spancast/spancast/services/ccf"
	"github.com/spancast/spancast/services/cdf"
)

func addCCFDownloadFlags(f *pflag.FlagSet, cfg *ccf.DownloadConfig) {
	f.Var(flagtype.Port(&cfg.HTTPPort, up.CCFHTTPPort), "http-port", "port for downloads that come by the CCF")
}

func addCDFDownloadFlags(_ *pflag.FlagSet, _ *cdf.DownloadConfig) {}
