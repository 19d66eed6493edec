package up

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"strings"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/spancast/spancast/internal/cli/admin"
	"github.com/spancast/spancast/internal/datadir"
	"github.com/spancast/spancast/internal/endpoints"
	"github.com/spancast/spancast/internal/etcdkv"
	"github.com/spancast/spancast/internal/pki"
	"github.com/spancast/spancast/internal/role"
	managev1 "github.com/spancast/spancast/pkg/api/manage/v1"
)

const (
	dataFormat   = 1
	startTimeout = 2 * time.Minute
)

func (o *options) run(ctx context.Context, runner Runner, stdout, stderr io.Writer) (err error) {
	log, err := o.telemetry.Logger(stderr)
	if err != nil {
		return err
	}
	if o.public.Advertise, err = o.public.Host(); err != nil {
		return fmt.Errorf("--advertise: %w", err)
	}
	if o.data, err = endpoints.DataDir(o.data); err != nil {
		return err
	}
	load, err := o.readLoad()
	if err != nil {
		return err
	}
	specs, err := o.plan(load.regions())
	if err != nil {
		return err
	}
	dir, err := datadir.Open(o.data, "up", dataFormat)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, o.forgetRun(), dir.Close()) }()
	if err := errors.Join(o.forgetRun(), o.checkPorts(specs)); err != nil {
		return err
	}
	if err := errors.Join(os.Mkdir(filepath.Dir(o.readyFile("")), 0o700), o.certs().Init([]string{o.public.Advertise, o.public.Listen.String()})); err != nil {
		return err
	}

	f := &fleet{options: o, runner: runner, stderr: stderr, log: log, exits: make(chan *running, len(specs))}
	defer f.stopAll()
	if err := f.bringUp(ctx, specs, load, stdout); err != nil {
		if ctx.Err() != nil {
			return nil
		}
		return err
	}
	err = f.supervise(ctx)
	return errors.Join(err, o.forgetRun())
}

// forgetRun removes what describes running nodes.
func (o *options) forgetRun() error {
	err := os.Remove(endpoints.Path(o.data))
	if errors.Is(err, fs.ErrNotExist) {
		err = nil
	}
	return errors.Join(err, os.RemoveAll(filepath.Dir(o.readyFile(""))))
}

func (f *fleet) bringUp(ctx context.Context, specs []spec, load load, stdout io.Writer) error {
	starting, cancel := context.WithTimeoutCause(ctx, startTimeout, fmt.Errorf("the CDN was not ready within %v", startTimeout))
	defer cancel()
	if err := f.startAll(starting, specs); err != nil {
		return err
	}
	at, err := f.endpoints()
	if err != nil {
		return err
	}
	manager, err := admin.Dial(at.API, at.Token, at.CAFile)
	if err != nil {
		return err
	}
	defer manager.Close()
	if err := f.poll(starting, func() error { return f.converged(starting, manager) }); err != nil {
		return err
	}
	assets, err := load.into(ctx, manager, f.stderr)
	if err != nil {
		return err
	}
	if err := at.Write(f.data); err != nil {
		return err
	}
	stored, err := manager.GetConfig(ctx, &managev1.GetConfigRequest{})
	if err != nil {
		return err
	}
	return f.greet(stdout, at, assets, isOpen(stored.GetDocument()))
}

func (f *fleet) startAll(ctx context.Context, specs []spec) error {
	etcd, err := f.start(ctx, specs[len(specs)-1], "")
	if err == nil {
		err = f.awaitMember(ctx, etcd)
	}
	if err != nil {
		return err
	}
	url := etcd.member.GetAddresses()["client"]
	if err := f.clearMembers(ctx, url); err != nil {
		return err
	}
	for _, s := range specs[:len(specs)-1] {
		if _, err := f.start(ctx, s, url); err != nil {
			return err
		}
	}
	for _, r := range f.nodes {
		if err := f.awaitMember(ctx, r); err != nil {
			return err
		}
	}
	return nil
}

// clearMembers drops the nodes of a run that was killed, whose leases have yet to expire.
func (f *fleet) clearMembers(ctx context.Context, url string) error {
	id, err := f.certs().Load(role.Manager)
	if err != nil {
		return err
	}
	client, err := etcdkv.Connect(etcdkv.Config{Endpoints: []string{url}}, id)
	if err != nil {
		return err
	}
	defer client.Close()
	for _, r := range role.All() {
		if r == role.Etcd {
			continue
		}
		if _, err := client.Delete(ctx, etcdkv.Members+role.Name(r)+"/", clientv3.WithPrefix()); err != nil {
			return etcdkv.Failed("clear the last run's members", err)
		}
	}
	return nil
}

// converged is nil once every node answers and knows all the others, and the reports have arrived.
func (f *fleet) converged(ctx context.Context, manager managev1.ManageServiceClient) error {
	status, err := manager.GetStatus(ctx, &managev1.GetStatusRequest{})
	if err != nil {
		return err
	}
	if len(status.GetNodes()) < len(f.nodes) {
		return errors.New("the manager does not know every node")
	}
	reporting := map[role.Role]int{role.CDNCF: f.clusters * f.cdfs, role.CCF: f.cdfs}
	for _, n := range status.GetNodes() {
		if !n.GetAnswered() {
			return errors.New(strings.Join(n.GetStatus().GetProblems(), "; "))
		}
		if int(n.GetStatus().GetReportingCdfs()) < reporting[n.GetMember().GetRole()] {
			return fmt.Errorf("%s has not heard of all its CDFs", n.GetMember().GetId())
		}
	}
	return nil
}

func (f *fleet) endpoints() (at endpoints.File, err error) {
	if at.Token, err = pki.ReadToken(f.certs().TokenFile()); err != nil {
		return at, err
	}
	iptv, manager, router := f.first(role.IPTV).GetAddresses(), f.first(role.Manager).GetAddresses(), f.first(role.CDNCF).GetAddresses()
	at.IPTV = endpoints.Door{REST: iptv["rest"], GRPC: iptv["grpc"]}
	at.Manager = endpoints.Door{REST: manager["rest"], GRPC: manager["grpc"]}
	at.Router = endpoints.Router{HTTP: router["http"], RTSP: router["rtsp"]}
	if strings.HasPrefix(at.Manager.REST, "https:") {
		at.CAFile = f.certs().CAFile()
	}
	// The advertised host may be one that only the outside can reach.
	local := f.public.Listen
	if local.IsUnspecified() {
		local = Loopback
	}
	scheme, _, _ := strings.Cut(at.Manager.REST, "://")
	_, port, _ := net.SplitHostPort(manager["grpc"])
	at.API = scheme + "://" + net.JoinHostPort(local.String(), port)
	for _, r := range f.nodes {
		addresses := r.member.GetAddresses()
		at.Nodes = append(at.Nodes, endpoints.Node{
			Role: role.Name(r.role), ID: r.id, Cluster: r.member.GetCluster(), PID: r.pid,
			HTTP: addresses["http"], RTSP: addresses["rtsp"], Upload: addresses["upload"], Partner: addresses["partner"],
			Peer: r.member.GetPeerAddress(), Client: addresses["client"], Metrics: addresses["metrics"],
		})
	}
	return at, nil
}
