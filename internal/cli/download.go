package cli

import (
	"math"
	"net/netip"

	"github.com/spf13/pflag"

	"github.com/spancast/spancast/internal/cli/flagtype"
	"github.com/spancast/spancast/internal/cli/up"
	"github.com/spancast/spancast/internal/directreturn"
	"github.com/spancast/spancast/services/ccf"
	"github.com/spancast/spancast/services/cdf"
)

// firstTriangularPort keeps the range clear of the other documented ports, and of ephemeral ones.
const firstTriangularPort = 20000

func addCCFDownloadFlags(f *pflag.FlagSet, cfg *ccf.DownloadConfig) {
	f.Var(flagtype.Port(&cfg.HTTPPort, up.CCFHTTPPort), "http-port", "port for downloads that come by the CCF")
	f.Var(flagtype.IP(&cfg.TriangularAddress, netip.Addr{}), "triangular-address",
		"address of this machine from which CDFs answer triangular downloads; needs Linux, CAP_NET_RAW and CAP_NET_ADMIN")
	f.Var(flagtype.Count(&cfg.TriangularFirstPort, firstTriangularPort, 1, math.MaxUint16-directreturn.Ports+1), "triangular-first-port",
		"first of the 1,000 ports at that address, of which each CDF gets one")
}

func addCDFDownloadFlags(f *pflag.FlagSet, cfg *cdf.DownloadConfig) {
	f.BoolVar(&cfg.Triangular, "triangular", false, "answer triangular downloads from the CCFs' addresses; needs Linux, CAP_NET_ADMIN and /dev/net/tun")
}
