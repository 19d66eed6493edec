// Package etcd runs one member of an embedded etcd cluster, as a node like any other.
package etcd

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"path/filepath"
	"strconv"
	"time"

	"go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/client/pkg/v3/transport"
	"go.etcd.io/etcd/server/v3/embed"

	"github.com/spancast/spancast/internal/datadir"
	"github.com/spancast/spancast/internal/etcdkv"
	"github.com/spancast/spancast/internal/node"
	"github.com/spancast/spancast/internal/role"
	nodev1 "github.com/spancast/spancast/pkg/api/node/v1"
)

const dataFormat = 1

// Config is an etcd member's settings.
type Config struct {
	DataDir              string
	ClientPort, RaftPort uint16
	// InitialCluster lists the founding members as ID=https://HOST:RAFTPORT, with commas between.
	// When it is empty, this member is alone.
	InitialCluster string
	// Quota is the size of the database at which writes are refused.
	Quota int64
	// History is how long old revisions are kept.
	History time.Duration
}

// Run serves one member until ctx ends.
func Run(ctx context.Context, common node.Config, cfg Config) (err error) {
	dir, err := datadir.Open(cfg.DataDir, "etcd", dataFormat)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, dir.Close()) }()
	if err := common.KeepID(dir); err != nil {
		return err
	}
	settings, err := configure(common, cfg)
	if err != nil {
		return err
	}
	member, err := embed.StartEtcd(settings)
	if err != nil {
		return fmt.Errorf("start etcd in %s: %w", cfg.DataDir, err)
	}
	defer member.Close()
	select {
	case <-member.Server.ReadyNotify():
	case err := <-member.Err():
		return fmt.Errorf("start etcd in %s: %w", cfg.DataDir, err)
	case <-ctx.Done():
		member.Server.HardStop() // Close would wait for a quorum that may never come
		return nil
	}

	address := "https://" + common.Peer.Address(member.Clients[0].Addr())
	common.Etcd.Endpoints = []string{address}
	return node.Run(ctx, common, func(n *node.Node) error {
		n.Advertise("client", address)
		n.OnStart(func(ctx context.Context) error {
			ctx, cancel := context.WithTimeout(ctx, etcdkv.Timeout)
			defer cancel()
			return etcdkv.Restrict(ctx, n.Etcd)
		})
		watchQuorum(n, func() int { return len(member.Server.Cluster().Members()) })
		n.OnStatus(func(s *nodev1.Status) {
			for _, alarm := range member.Server.Alarms() {
				s.Problems = append(s.Problems, describe(alarm.GetAlarm()))
			}
		})
		n.Go(func(ctx context.Context) error {
			select {
			case <-ctx.Done():
				return nil
			case <-member.Server.StopNotify():
				return errors.New("etcd has stopped")
			case err := <-member.Err():
				return fmt.Errorf("etcd has failed: %w", err)
			}
		})
		return nil
	})
}

func describe(alarm etcdserverpb.AlarmType) string {
	if alarm == etcdserverpb.AlarmType_NOSPACE {
		return "etcd has raised the alarm NOSPACE, and takes no writes: raise --quota or run etcdctl defrag, and then etcdctl alarm disarm"
	}
	return fmt.Sprintf("etcd has raised the alarm %s", alarm)
}

func configure(common node.Config, cfg Config) (*embed.Config, error) {
	if _, err := common.Certs.Load(role.Etcd); err != nil {
		return nil, err
	}
	log, err := common.Telemetry.Logger(common.Logs)
	if err != nil {
		return nil, err
	}
	// etcd's own error for a taken port names no fix.
	for name, port := range map[string]uint16{"client": cfg.ClientPort, "raft": cfg.RaftPort} {
		probe, err := common.Peer.Bind(name, port)
		if err != nil {
			return nil, err
		}
		_ = probe.Close()
	}
	listen := func(port uint16) []url.URL {
		return []url.URL{{Scheme: "https", Host: netip.AddrPortFrom(common.Peer.Listen, port).String()}}
	}
	advertise := func(port uint16) []url.URL {
		return []url.URL{{Scheme: "https", Host: net.JoinHostPort(common.Peer.Advertise, strconv.Itoa(int(port)))}}
	}
	s := embed.NewConfig()
	s.Name, s.Dir = common.ID, filepath.Join(cfg.DataDir, "etcd")
	s.ListenClientUrls, s.AdvertiseClientUrls = listen(cfg.ClientPort), advertise(cfg.ClientPort)
	s.ListenPeerUrls, s.AdvertisePeerUrls = listen(cfg.RaftPort), advertise(cfg.RaftPort)
	s.InitialCluster = cmp.Or(cfg.InitialCluster, s.InitialClusterFromName(s.Name))
	s.ClientTLSInfo = transport.TLSInfo{
		CertFile: common.Certs.CertFile(role.Etcd), KeyFile: common.Certs.KeyFile(role.Etcd),
		TrustedCAFile: common.Certs.CAFile(), ClientCertAuth: true,
	}
	s.PeerTLSInfo = s.ClientTLSInfo
	s.PeerTLSInfo.AllowedCNs = []string{role.Name(role.Etcd)}
	s.PeerTLSInfo.SkipClientSANVerify = true // the common name decides, as between all roles
	s.QuotaBackendBytes = cfg.Quota
	s.AutoCompactionMode, s.AutoCompactionRetention = embed.CompactorModePeriodic, cfg.History.String()
	s.EnableGRPCGateway = false
	s.ZapLoggerBuilder = embed.NewZapLoggerBuilder(newZap(log.With("role", "etcd", "node", common.ID)))
	return s, nil
}
