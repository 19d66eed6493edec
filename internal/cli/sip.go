package cli

import (
	"time"

	"github.com/spf13/pflag"

	"github.com/spancast/spancast/internal/cli/flagtype"
	"github.com/spancast/spancast/services/iptv"
)

func addSIPFlags(f *pflag.FlagSet, cfg *iptv.Config) {
	f.Var(&cfg.SIP.Peers, "sip-peers", "addresses and networks that may speak SIP, like 192.0.2.7,198.51.100.0/24; without any, SIP is off")
	f.Var(flagtype.Port(&cfg.SIP.Port, 5060), "sip-port", "UDP and TCP port for SIP")
	f.Var(flagtype.Duration(&cfg.SIP.AckTimeout, 32*time.Second, time.Second, 5*time.Minute), "sip-ack-timeout", "how long a session waits for the ACK of its INVITE")
}
