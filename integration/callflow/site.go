package callflow

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"google.golang.org/grpc"

	"github.com/spancast/spancast/integration/rig"
	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/pki"
	"github.com/spancast/spancast/internal/role"
	ctv1 "github.com/spancast/spancast/pkg/api/ct/v1"
	cuv1 "github.com/spancast/spancast/pkg/api/cu/v1"
	managev1 "github.com/spancast/spancast/pkg/api/manage/v1"
	nodev1 "github.com/spancast/spancast/pkg/api/node/v1"
	qcv1 "github.com/spancast/spancast/pkg/api/qc/v1"
	"github.com/spancast/spancast/pkg/client"
)

const undoPause = 250 * time.Millisecond

// Options describe a CDN of a procedure's own.
type Options struct {
	// Name is what its partners call it. It is needed only among three CDNs or more.
	Name string
	// Flags are those of spancast up, and Env holds variables like "SPANCAST_SESSION_TIMEOUT=1s".
	Flags, Env []string
	// Config is YAML.
	Config string
	// Data is its folder, if something must be put there first.
	Data string
}

// site is one CDN, whose messages are being recorded.
type site struct {
	// Up is nil for a deployment.
	Up *rig.CDN
	// ManagerDoor and IPTVDoor carry the token. They are for the services that have no client here.
	ManagerDoor, IPTVDoor *grpc.ClientConn
	Manage                managev1.ManageServiceClient
	Cu                    cuv1.CuServiceClient
	Qc                    qcv1.QcServiceClient
	Ct                    ctv1.CtServiceClient

	name    string
	options client.Options
	// clusters have the most CDFs first, and cdfs has their counts.
	clusters []string
	cdfs     map[string]int
	// first has the members at the start.
	first []*nodev1.Member
	// clusterOf has each node's cluster or region.
	clusterOf map[string]string
	// service takes the assets of procedures that need no settings.
	service Service
	tape    *tape
	editing sync.Mutex
}

// start runs a CDN until t ends.
func start(t *testing.T, o Options) (*site, error) {
	if o.Data == "" {
		o.Data = t.TempDir()
	}
	if o.Config != "" {
		path := filepath.Join(t.TempDir(), "config.yaml")
		if err := os.WriteFile(path, []byte(o.Config), 0o600); err != nil {
			return nil, err
		}
		o.Flags = append(slices.Clip(o.Flags), "--config", path)
	}
	up, err := rig.Up(t.Context(), o.Data, func(c *exec.Cmd) { c.Env = append(c.Env, o.Env...) }, o.Flags...)
	if err != nil {
		return nil, err
	}
	stopAtEnd(t, up.Process)
	s, err := connect(t, targetOf(up.At))
	if err == nil {
		s.Up, s.name = up, o.Name
	}
	return s, err
}

// stopAtEnd demands a clean exit on SIGTERM, unless the procedure has ended the process itself.
func stopAtEnd(t *testing.T, p *rig.Process) {
	t.Cleanup(func() {
		if !p.Ended() {
			if err := p.Stop(); err != nil {
				t.Errorf("stop: %v", err)
			}
		}
		if log := p.Log(); strings.Contains(log, "DATA RACE") || strings.Contains(log, "panic") {
			t.Errorf("spancast printed:\n%s", log)
		} else if t.Failed() {
			t.Logf("spancast printed:\n%s", log)
		}
	})
}

// connect records a CDN's messages, and gives each cluster a zone, until t ends.
func connect(t *testing.T, at target) (s *site, err error) {
	s = &site{options: client.Options{Token: at.token}, cdfs: map[string]int{}, clusterOf: map[string]string{}}
	if at.caFile != "" {
		if s.options.RootCAs, err = pki.LoadCA(at.caFile); err != nil {
			return nil, err
		}
	}
	if s.ManagerDoor, err = s.dial(t, at.manager); err != nil {
		return nil, err
	}
	if s.IPTVDoor, err = s.dial(t, at.iptv); err != nil {
		return nil, err
	}
	s.Manage = managev1.NewManageServiceClient(s.ManagerDoor)
	s.Cu, s.Qc, s.Ct = cuv1.NewCuServiceClient(s.IPTVDoor), qcv1.NewQcServiceClient(s.IPTVDoor), ctv1.NewCtServiceClient(s.IPTVDoor)
	if s.first, err = s.members(t.Context()); err != nil {
		return nil, fmt.Errorf("ask the manager at %s: %w", at.manager, err)
	}
	for _, m := range s.first {
		if s.clusterOf[m.GetId()] = m.GetCluster(); m.GetRole() == role.CDF {
			if s.cdfs[m.GetCluster()]++; s.cdfs[m.GetCluster()] == 1 {
				s.clusters = append(s.clusters, m.GetCluster())
			}
		}
	}
	slices.SortStableFunc(s.clusters, func(a, b string) int { return s.cdfs[b] - s.cdfs[a] })
	s.clusters = s.clusters[:min(len(s.clusters), maxZones)]
	if s.tape, err = record(t, managev1.NewMessageServiceClient(s.ManagerDoor)); err != nil {
		return nil, err
	}
	return s, s.addZones(t)
}

func (s *site) dial(t *testing.T, address string) (*grpc.ClientConn, error) {
	conn, err := client.Dial(address, s.options)
	if err == nil {
		t.Cleanup(func() { _ = conn.Close() })
	}
	return conn, err
}

func (s *site) members(ctx context.Context) (members []*nodev1.Member, err error) {
	status, err := s.Manage.GetStatus(ctx, &managev1.GetStatusRequest{})
	for _, n := range status.GetNodes() {
		members = append(members, n.GetMember())
	}
	return members, err
}

// undoAtEnd has undo run when t ends, unless the CDN is t's own and goes as a whole.
func (s *site) undoAtEnd(t *testing.T, what string, undo func(context.Context) error) {
	t.Cleanup(func() {
		if s.Up != nil && s.service == (Service{}) {
			return
		}
		ctx, cancel := context.WithTimeout(context.Background(), rig.Patience)
		defer cancel()
		// Each undo is safe to repeat, and a busy etcd is no reason to leave something behind.
		err := undo(ctx)
		for ; fault.Of(err) == fault.Unavailable && ctx.Err() == nil; err = undo(ctx) {
			time.Sleep(undoPause)
		}
		if err != nil {
			t.Errorf("%s is left behind: %v", what, err)
		}
	})
}
