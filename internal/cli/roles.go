package cli

import (
	"context"
	"errors"
	"net/netip"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/spancast/spancast/internal/cli/flagtype"
	"github.com/spancast/spancast/internal/cli/up"
	"github.com/spancast/spancast/internal/datadir"
	"github.com/spancast/spancast/internal/door"
	"github.com/spancast/spancast/internal/node"
	"github.com/spancast/spancast/internal/role"
	"github.com/spancast/spancast/services/alf"
	"github.com/spancast/spancast/services/ccf"
	"github.com/spancast/spancast/services/cdf"
	"github.com/spancast/spancast/services/cdncf"
	"github.com/spancast/spancast/services/cof"
	"github.com/spancast/spancast/services/etcd"
	"github.com/spancast/spancast/services/iptv"
	"github.com/spancast/spancast/services/manager"
)

// A role's default peer and metrics ports are these plus its number in the Role enum.
const (
	peerPorts    = 7100
	metricsPorts = 7200
)

const (
	day      = 24 * time.Hour
	dataHelp = "folder for this node's data, which no other may share"
)

func roleCommands() []*cobra.Command {
	return []*cobra.Command{
		newRole(role.ALF, "Keep the catalogue, and know where each asset is", alfFlags),
		newRole(role.CCF, "Pick a CDF in one cluster, follow its sessions, and proxy their RTSP", ccfFlags),
		newRole(role.CDF, "Store content, and deliver it over HTTP and RTSP", cdfFlags),
		newRole(role.CDNCF, "Pick a cluster, and redirect viewers", cdncfFlags),
		newRole(role.COF, "Take in files, and hold the master copies", cofFlags),
		newRole(role.Etcd, "Run a member of an embedded etcd cluster", etcdFlags),
		newRole(role.IPTV, "Serve Cu, Qc and Ct to IPTV platforms", iptvFlags),
		newRole(role.Manager, "Serve the management API", managerFlags),
	}
}

type runner func(context.Context, node.Config) error

// with returns a runner that reads cfg once the flags have been parsed into it.
func with[Config any](run func(context.Context, node.Config, Config) error, cfg *Config) runner {
	return func(ctx context.Context, common node.Config) error { return run(ctx, common, *cfg) }
}

func newRole(r role.Role, short string, addFlags func(*pflag.FlagSet) runner) *cobra.Command {
	common := &node.Config{Role: r}
	c := &cobra.Command{Use: role.Name(r), Short: short, Args: cobra.NoArgs}
	f := c.Flags()
	addNodeFlags(f, common)
	f.Var(flagtype.Port(&common.PeerPort, peerPorts+uint16(r)), "peer-port", "port for other roles; 0 picks a free one, as for every port")
	f.Var(flagtype.Port(&common.MetricsPort, metricsPorts+uint16(r)), "metrics-port", "port for /metrics and /readyz")
	if r == role.CCF || r == role.CDF {
		f.Var(flagtype.Name(&common.Cluster, "c1"), "cluster", "cluster that this node belongs to")
	}
	if r == role.CDNCF {
		f.Var(flagtype.Name(&common.Cluster, ""), "region", "region whose clusters it manages; by default it manages all")
	}
	if r == role.IPTV {
		f.Var(flagtype.Name(&common.Cluster, ""), "region", "region whose CDNCF it asks first; by default any")
	}
	if up.MeetsPartners(r) {
		up.AddPartnerFlags(f, &common.Partner)
		f.Var(flagtype.Port(&common.PartnerPort, up.PartnerPorts+uint16(r)), "partner-port", "port for partner CDNs")
	}
	if r != role.Etcd {
		f.StringSliceVar(&common.Etcd.Endpoints, "etcd", []string{"https://127.0.0.1:2379"}, "URLs of etcd members")
		f.StringVar(&common.Etcd.CAFile, "etcd-ca-file", "", "CA of an etcd that is not Spancast's")
		f.StringVar(&common.Etcd.CertFile, "etcd-cert-file", "", "certificate to show etcd, in place of the role's")
		f.StringVar(&common.Etcd.KeyFile, "etcd-key-file", "", "key of that certificate")
	}
	run := addFlags(f)
	c.RunE = func(c *cobra.Command, _ []string) error {
		common.Logs = c.ErrOrStderr()
		return run(c.Context(), *common)
	}
	return c
}

func addNodeFlags(f *pflag.FlagSet, cfg *node.Config) {
	f.StringVar(&cfg.ID, "id", "", "name of this node; by default a new one, which a data folder keeps")
	f.StringVar((*string)(&cfg.Certs), "certs", "", "folder with ca.pem and this role's certificate, from spancast init")
	f.Var(flagtype.IP(&cfg.Public.Listen, up.Loopback), "listen", "address to listen on")
	f.StringVar(&cfg.Public.Advertise, "advertise", "", "host under which others reach this node; by default its address")
	f.Var(flagtype.IP(&cfg.Peer.Listen, netip.Addr{}), "peer-listen", "address for other roles and for metrics, if not --listen")
	f.StringVar(&cfg.Peer.Advertise, "peer-advertise", "", "host under which other roles reach this node")
	f.Var(flagtype.Duration(&cfg.LeaseTTL, 10*time.Second, 2*time.Second, time.Hour), "lease-ttl", "how long a dead node stays a member")
	f.Var(flagtype.Duration(&cfg.DrainTimeout, 30*time.Second, 0, day), "drain-timeout", "how long work may go on after SIGTERM")
	f.Var(flagtype.Duration(&cfg.Silence, 2500*time.Millisecond, 1500*time.Millisecond, time.Hour), "silence-timeout", "how long another node may not answer before it counts as down")
	f.StringVar(&cfg.ReadyFile, "ready-file", "", "file to write this node's addresses to, once it serves")
	up.AddTelemetryFlags(f, &cfg.Telemetry, "info")
}

func addDataFlags(f *pflag.FlagSet, place *datadir.Place) {
	f.StringVar(&place.Path, "data", "", dataHelp)
	f.BoolVar(&place.Shared, "shared-data", false, "replicas share --data, and each takes a numbered folder in it")
}

func alfFlags(f *pflag.FlagSet) runner {
	var cfg alf.Config
	f.Var(flagtype.Count(&cfg.MasterCopies, 2, 1, 16), "master-copies", "how many COFs on plain disks are to have each master")
	return with(alf.Run, &cfg)
}

func ccfFlags(f *pflag.FlagSet) runner {
	var cfg ccf.Config
	f.Var(flagtype.Port(&cfg.RTSPPort, up.CCFRTSPPort), "rtsp-port", "port for RTSP and RTSPS of sessions with CONTROL_PATH_CCF")
	addCCFDownloadFlags(f, &cfg.Download)
	return with(ccf.Run, &cfg)
}

func cdfFlags(f *pflag.FlagSet) runner {
	var cfg cdf.Config
	addDataFlags(f, &cfg.Data)
	f.Var(flagtype.List(&cfg.Disks, "folders", parseDisk), "disks", "folders for the store, one on each disk, as DIR or DIR=SIZE with commas between; by default the data folder")
	f.Var(flagtype.Duration(&cfg.ScrubEvery, 7*day, time.Second, 365*day), "scrub-every", "how often each stored slice is verified in the background")
	f.Var(flagtype.RTPAddress(&cfg.MediaAddress), "media-address", "IP:PORT that all CDFs of the cluster have, for UDP streams controlled through a CCF")
	f.Var(flagtype.Port(&cfg.HTTPPort, up.CDFHTTPPort), "http-port", "port for downloads")
	f.Var(flagtype.Port(&cfg.RTSPPort, up.CDFRTSPPort), "rtsp-port", "port for RTSP and RTSPS")
	f.Var(flagtype.Port(&cfg.RTPPort, up.CDFRTPPort), "rtp-port", "even UDP port for RTP; RTCP takes the next")
	f.Var(flagtype.Port(&cfg.UploadPort, up.CDFUploadPort), "upload-port", "port for viewers' uploads")
	up.AddCapacityFlags(f, &cfg.StoreSize, &cfg.Capacity)
	f.Var(flagtype.Duration(&cfg.SessionTimeout, 5*time.Minute, time.Second, 7*day), "session-timeout", "how long a Cu or Ct session may lie unused")
	f.Var(flagtype.Duration(&cfg.RTSPTimeout, time.Minute, time.Second, day), "rtsp-timeout", "how long an RTSP client may be silent")
	f.Var(flagtype.Duration(&cfg.Pacer.Burst, 20*time.Millisecond, 5*time.Millisecond, 100*time.Millisecond), "rtp-burst", "most media time sent in one burst")
	f.BoolVar(&cfg.Pacer.DisableGSO, "no-gso", false, "send RTP without UDP segmentation offload")
	f.BoolVar(&cfg.NoAccessLog, "no-access-log", false, "write no logs/access.log in the data folder")
	addCDFDownloadFlags(f, &cfg.Download)
	return with(cdf.Run, &cfg)
}

func parseDisk(text string) (disk cdf.Disk, err error) {
	path, size, sized := strings.Cut(text, "=")
	if disk.Path = strings.TrimSpace(path); disk.Path == "" {
		return disk, errors.New("write folders like /mnt/a/spancast,/mnt/b/spancast=2TiB")
	}
	if sized {
		err = flagtype.Size(&disk.Size, 0).Set(size)
	}
	return disk, err
}

func cdncfFlags(f *pflag.FlagSet) runner {
	var cfg cdncf.Config
	f.Var(flagtype.Port(&cfg.HTTPPort, up.RouterHTTPPort), "http-port", "port for HTTP redirects")
	f.Var(flagtype.Port(&cfg.RTSPPort, up.RouterRTSPPort), "rtsp-port", "port for RTSP and RTSPS redirects")
	return with(cdncf.Run, &cfg)
}

func cofFlags(f *pflag.FlagSet) runner {
	var cfg cof.Config
	addDataFlags(f, &cfg.Data)
	f.StringVar(&cfg.Bucket.URL, "s3-url", "", "bucket for the masters, like https://HOST/BUCKET/PREFIX; by default they are in the data folder")
	f.StringVar(&cfg.Bucket.Region, "s3-region", "", "region of the bucket; by default the service is asked")
	f.StringVar(&cfg.Bucket.AccessKey, "s3-access-key", "", "access key; by default AWS_ACCESS_KEY_ID, or that in ~/.aws/credentials")
	f.StringVar(&cfg.Bucket.SecretKey, "s3-secret-key", "", "its secret, best given as SPANCAST_S3_SECRET_KEY")
	f.Var(flagtype.Size(&cfg.MaxFileSize, 1<<40), "max-file-size", "largest file to take in")
	f.Var(flagtype.Duration(&cfg.KeepReplaced, 6*time.Hour, 0, 365*day), "keep-replaced", "how long a replaced version stays, for its sessions")
	return with(cof.Run, &cfg)
}

func etcdFlags(f *pflag.FlagSet) runner {
	var cfg etcd.Config
	f.StringVar(&cfg.DataDir, "data", "", dataHelp)
	f.Var(flagtype.Port(&cfg.ClientPort, 2379), "client-port", "port for etcd's clients")
	f.Var(flagtype.Port(&cfg.RaftPort, 2380), "raft-port", "port for the other members")
	f.StringVar(&cfg.InitialCluster, "initial-cluster", "", "all founding members, as ID=https://HOST:2380,...; by default this one alone")
	f.Var(flagtype.Size(&cfg.Quota, 8<<30), "quota", "size of the database at which writes are refused")
	f.Var(flagtype.Duration(&cfg.History, time.Hour, time.Second, 30*day), "history", "how long old revisions are kept before compaction")
	return with(etcd.Run, &cfg)
}

func iptvFlags(f *pflag.FlagSet) runner {
	var cfg iptv.Config
	addDoorFlags(f, &cfg.Door, up.IPTVRESTPort, up.IPTVGRPCPort)
	addSIPFlags(f, &cfg)
	return with(iptv.Run, &cfg)
}

func managerFlags(f *pflag.FlagSet) runner {
	var cfg manager.Config
	addDoorFlags(f, &cfg.Door, up.ManagerRESTPort, up.ManagerGRPCPort)
	f.BoolVar(&cfg.OpenByDefault, "open-by-default", false, "let anyone watch the assets of a service that names no access mode")
	return with(manager.Run, &cfg)
}

func addDoorFlags(f *pflag.FlagSet, cfg *door.Config, rest, grpc uint16) {
	f.Var(flagtype.Port(&cfg.RESTPort, rest), "rest-port", "port for REST")
	f.Var(flagtype.Port(&cfg.GRPCPort, grpc), "grpc-port", "port for gRPC")
	f.StringVar(&cfg.TokenFile, "token-file", "", "file with the token that callers must send; by default the one in --certs")
	f.BoolVar(&cfg.NoTLS, "no-tls", false, "use no TLS, even beyond loopback")
	f.StringVar(&cfg.CertFile, "tls-cert-file", "", "certificate for callers, in place of the role's")
	f.StringVar(&cfg.KeyFile, "tls-key-file", "", "key of that certificate")
}
