package node

import (
	"cmp"
	"crypto/rand"
	"fmt"
	"io"
	"net/netip"
	"os"
	"regexp"
	"strings"
	"time"

	"github.com/spancast/spancast/internal/datadir"
	"github.com/spancast/spancast/internal/etcdkv"
	"github.com/spancast/spancast/internal/pki"
	"github.com/spancast/spancast/internal/role"
	"github.com/spancast/spancast/internal/telemetry"
)

// Config is what every role needs.
type Config struct {
	Role role.Role
	// ID is made up when it is empty.
	ID string
	// Cluster is a CCF's or a CDF's, or the region of a CDNCF.
	Cluster string
	Certs   pki.Dir
	Etcd    etcdkv.Config

	// Public is where viewers and API clients come, and Peer where other nodes and Prometheus do.
	// Peer defaults to Public.
	Public, Peer          Interface
	PeerPort, MetricsPort uint16
	// Partner is where other CDNs come. With no valid Listen, none can.
	Partner     Interface
	PartnerPort uint16

	LeaseTTL, DrainTimeout time.Duration
	// Silence is how long another node may go without answering before it counts as down.
	Silence time.Duration
	// ReadyFile, if it is set, gets the node's Member as JSON once the node serves.
	ReadyFile string
	Telemetry telemetry.Config
	Logs      io.Writer
}

// Interface is an address to listen on, and the host under which others reach it.
type Interface struct {
	Listen netip.Addr
	// Advertise defaults to Listen or, for a wildcard, to this machine's first address.
	Advertise string
}

var (
	idPattern   = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]{0,127}$`)
	notInID     = regexp.MustCompile(`[^A-Za-z0-9.-]`)
	hostPattern = regexp.MustCompile(`^[A-Za-z0-9_][A-Za-z0-9._-]{0,252}$`)
)

// Complete fills in the defaults that depend on the machine, and checks the result.
func (c *Config) Complete() (err error) {
	c.ID = cmp.Or(c.ID, c.newID())
	if !idPattern.MatchString(c.ID) {
		return fmt.Errorf("--id: %q must be 1 to 128 letters, digits and . _ -", c.ID)
	}
	if !c.Peer.Listen.IsValid() {
		c.Peer = Interface{c.Public.Listen, cmp.Or(c.Peer.Advertise, c.Public.Advertise)}
	}
	if c.Public.Advertise, err = c.Public.Host(); err != nil {
		return fmt.Errorf("--advertise: %w", err)
	}
	if c.Peer.Advertise, err = c.Peer.Host(); err != nil {
		return fmt.Errorf("--peer-advertise: %w", err)
	}
	return nil
}

// KeepID gives the node the id that its data folder has. Others know the data by that id, so a
// folder cannot change it.
func (c *Config) KeepID(dir *datadir.Dir) error {
	given := c.ID
	if err := c.Complete(); err != nil {
		return err
	}
	kept, err := dir.Keep("ID", c.ID)
	if err == nil && given != "" && given != kept {
		err = fmt.Errorf("%s belongs to the node %q: leave out --id, or give %q a folder of its own", dir.Path, kept, given)
	}
	c.ID = kept
	return err
}

func (c *Config) newID() string {
	host, _ := os.Hostname()
	return fmt.Sprintf("%s-%.40s-%.5s", role.Name(c.Role), notInID.ReplaceAllString(host, ""), strings.ToLower(rand.Text()))
}
