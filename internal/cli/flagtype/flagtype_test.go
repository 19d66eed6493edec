package flagtype

import (
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/spf13/pflag"

	"github.com/spancast/spancast/internal/testtool"
)

func newFlags() *pflag.FlagSet {
	f := pflag.NewFlagSet("", pflag.ContinueOnError)
	f.Var(Size(new(int64), 1<<20), "store-size", "")
	f.Var(Duration(new(time.Duration), time.Second, time.Second, time.Hour), "timeout", "")
	f.Var(Port(new(uint16), 80), "port", "")
	f.Var(IP(new(netip.Addr), netip.Addr{}), "listen", "")
	f.Var(Name(new(string), "default"), "service", "")
	NotFromEnv(f, "service")
	return f
}

func TestValues(t *testing.T) {
	for _, c := range [][3]string{
		{"store-size", " 1.5 gib ", "1.5GiB"},
		{"store-size", "500", "write it as 500GiB"},
		{"store-size", "1,5GiB", "like 500GiB or 1.5TiB"},
		{"store-size", "0B", "above zero"},
		{"store-size", "15EiB", "write a size"},
		{"timeout", "90s", "1m30s"},
		{"timeout", "90", "with its unit"},
		{"timeout", "2h", "from 1s to 1h"},
		{"port", "65536", "from 0 to 65535"},
		{"listen", "::ffff:127.0.0.1", "127.0.0.1"},
		{"listen", "127.0.0.1:80", "without a port"},
		{"service", "Web", "web"},
	} {
		value := newFlags().Lookup(c[0]).Value
		if err := value.Set(c[1]); err == nil && value.String() != c[2] || err != nil && !strings.Contains(err.Error(), c[2]) {
			t.Errorf("--%s %s gives %s, %v; want %s", c[0], c[1], value, err, c[2])
		}
	}
}

func TestAFlagWinsOverItsVariable(t *testing.T) {
	t.Setenv("SPANCAST_STORE_SIZE", "2.0GiB\r")
	t.Setenv("SPANCAST_PORT", "81")
	t.Setenv("SPANCAST_SERVICE", "other")
	f := newFlags()
	testtool.Must(t, f.Parse([]string{"--port=82"}))
	testtool.Must(t, FromEnv(f))
	for name, want := range map[string]string{"store-size": "2.0GiB", "port": "82", "service": "default"} {
		if got := f.Lookup(name).Value.String(); got != want {
			t.Errorf("--%s is %s, want %s", name, got, want)
		}
	}
	t.Setenv("SPANCAST_TIMEOUT", "soon")
	testtool.WantError(t, FromEnv(newFlags()), "SPANCAST_TIMEOUT")
}
