package cli

import (
	"github.com/spf13/pflag"

	"github.com/spancast/spancast/services/iptv"
)

func addSIPFlags(_ *pflag.FlagSet, _ *iptv.Config) {}
