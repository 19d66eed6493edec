// Package ccf is the Cluster Controller Function: it picks a CDF in its cluster, follows sessions,
// proxies their RTSP control, and passes its CDFs' reports upward.
package ccf

import (
	"context"

	clientv3 "go.etcd.io/etcd/client/v3"
	"google.golang.org/grpc"

	"github.com/spancast/spancast/internal/edgetls"
	"github.com/spancast/spancast/internal/etcdkv"
	"github.com/spancast/spancast/internal/irregular"
	"github.com/spancast/spancast/internal/membership"
	"github.com/spancast/spancast/internal/node"
	"github.com/spancast/spancast/internal/report"
	"github.com/spancast/spancast/internal/role"
	"github.com/spancast/spancast/internal/rtsp"
	"github.com/spancast/spancast/internal/sessionid"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	ctv1 "github.com/spancast/spancast/pkg/api/ct/v1"
	nodev1 "github.com/spancast/spancast/pkg/api/node/v1"
	ypv1 "github.com/spancast/spancast/pkg/api/yp/v1"
	ysv1 "github.com/spancast/spancast/pkg/api/ys/v1"
	yyv1 "github.com/spancast/spancast/pkg/api/yy/v1"
)

// Config is a CCF's settings.
type Config struct {
	RTSPPort uint16
	Download DownloadConfig
}

// Run serves one CCF until ctx ends.
func Run(ctx context.Context, common node.Config, cfg Config) error {
	return node.Run(ctx, common, func(n *node.Node) error {
		listener, err := n.Listen("rtsp", cfg.RTSPPort)
		if err != nil {
			return err
		}
		c := &controller{
			rtspAddress: n.Address("rtsp"), tryTimeout: n.Config.Silence * 2 / 5, askTimeout: n.Config.Silence / 10,
			self: n.Ref(), view: n.View, peers: n.Peers, reports: report.NewReceiver(n.Leaving),
			alf: yyv1.NewAlfServiceClient(n.Peers.To(membership.Selector{Role: role.ALF})),
		}
		ysv1.RegisterCcfServiceServer(n.Server, ysServer{controller: c})
		ctv1.RegisterCtServiceServer(n.Server, ctServer{controller: c})
		ypv1.RegisterCcfServiceServer(n.Server, ypServer{controller: c})
		if c.downloads, err = serveDownloads(n, c, cfg.Download); err != nil {
			return err
		}
		c.placer = servePlacement(n, c)
		p := &proxy{controller: c}
		server := &rtsp.Server{Handler: p, Log: n.Log, TLS: edgetls.Config(n), Answered: irregular.New(c.reports.Emit).RTSP}
		n.Go(func(ctx context.Context) error { return server.Serve(ctx, listener) })
		// The ports stay open, since sessions' URLs name them.
		n.OnHandover(node.Handover{Set: func(state node.DrainState) { c.draining.Store(state != node.InService) }, Left: p.left})
		n.Gauge("spancast_relays", "Viewers' RTSP connections that are passed on to CDFs.", p.relays.Load)
		c.losses = followLosses(n, c)
		nodev1.RegisterClusterServiceServer(n.Server, clusterServer{controller: c})
		reportUpward(n, c.reports.Table)
		n.KeepInEtcd(func(ctx context.Context) error { return ensureSessionKey(ctx, n) })
		n.OnStatus(func(s *nodev1.Status) { s.ReportingCdfs = int64(len(c.reports.CDFs())) })
		return nil
	})
}

func reportUpward(n *node.Node, table *report.Table) {
	report.Uplink[ysv1.ReportRequest, ysv1.ReportResponse]{
		Table: table, Kinds: report.CDFs | report.Copies | report.Events, To: membership.Selector{Role: role.CDNCF},
		Open: func(ctx context.Context, conn grpc.ClientConnInterface) (ysv1.CdncfService_ReportClient, error) {
			return ysv1.NewCdncfServiceClient(conn).Report(ctx)
		},
		Wrap: func(r *commonv1.Report) *ysv1.ReportRequest { return &ysv1.ReportRequest{Report: r} },
	}.Start(n)
	report.Uplink[yyv1.ReportRequest, yyv1.ReportResponse]{
		Table: table, Kinds: report.Copies, To: membership.Selector{Role: role.ALF},
		Open: func(ctx context.Context, conn grpc.ClientConnInterface) (yyv1.AlfService_ReportClient, error) {
			return yyv1.NewAlfServiceClient(conn).Report(ctx)
		},
		Wrap: func(r *commonv1.Report) *yyv1.ReportRequest { return &yyv1.ReportRequest{Report: r} },
	}.Start(n)
}

// ensureSessionKey has the CDN's first CCF make the key. Since a CCF registers afterwards, a node
// that knows of a CCF knows the key too. An etcd that has lost the key gets the old one back.
func ensureSessionKey(ctx context.Context, n *node.Node) error {
	key := n.View.Now().SessionKey
	if key == nil {
		key = sessionid.NewKey()
	}
	ctx, cancel := context.WithTimeout(ctx, etcdkv.Timeout)
	defer cancel()
	_, err := n.Etcd.Txn(ctx).
		If(clientv3.Compare(clientv3.CreateRevision(etcdkv.SessionKey), "=", 0)).
		Then(clientv3.OpPut(etcdkv.SessionKey, string(key))).Commit()
	if err != nil {
		return etcdkv.Failed("store the session key", err)
	}
	return nil
}
