// Package cdncf is the CDN Controller Function: it picks a cluster, for IPTV platforms over Cu and
// Qc and for viewers by redirect.
package cdncf

import (
	"context"

	"github.com/prometheus/client_golang/prometheus"
	"google.golang.org/grpc"

	"github.com/spancast/spancast/internal/answers"
	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/edgetls"
	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/httpedge"
	"github.com/spancast/spancast/internal/irregular"
	"github.com/spancast/spancast/internal/membership"
	"github.com/spancast/spancast/internal/node"
	"github.com/spancast/spancast/internal/partner"
	"github.com/spancast/spancast/internal/report"
	"github.com/spancast/spancast/internal/role"
	"github.com/spancast/spancast/internal/rtsp"
	cuv1 "github.com/spancast/spancast/pkg/api/cu/v1"
	nodev1 "github.com/spancast/spancast/pkg/api/node/v1"
	qcv1 "github.com/spancast/spancast/pkg/api/qc/v1"
	qqv1 "github.com/spancast/spancast/pkg/api/qq/v1"
	yqv1 "github.com/spancast/spancast/pkg/api/yq/v1"
	ysv1 "github.com/spancast/spancast/pkg/api/ys/v1"
)

// Config is a CDNCF's settings.
type Config struct {
	HTTPPort, RTSPPort uint16
}

// Run serves one CDNCF until ctx ends.
func Run(ctx context.Context, common node.Config, cfg Config) error {
	return node.Run(ctx, common, func(n *node.Node) error {
		alf := qqv1.NewAlfServiceClient(n.Peers.To(membership.Selector{Role: role.ALF}))
		r := &router{region: n.Config.Cluster, view: n.View, peers: n.Peers, reports: report.NewReceiver(n.Leaving)}
		r.assets = answers.New(n.View, func(ctx context.Context, key asset.Key, minRevision int64) (*qqv1.LocateAssetResponse, error) {
			located, err := alf.LocateAsset(ctx, &qqv1.LocateAssetRequest{Key: key.Proto(), MinRevision: minRevision})
			if fault.Of(err) == fault.Unavailable {
				if kept := r.keptRecord(ctx, key, minRevision); kept != nil {
					return &qqv1.LocateAssetResponse{Asset: kept, Copies: r.reports.Copies(kept)}, nil
				}
			}
			return located, err
		})
		r.placer = servePlacement(n, r)
		r.detector = irregular.New(r.reports.Emit)
		r.partners = partner.New(n)
		if err := r.partners.Serve(func(s grpc.ServiceRegistrar) { yqv1.RegisterCdncfServiceServer(s, partnerServer{router: r}) }); err != nil {
			return err
		}
		r.partners.Follow(r.watchesOf)
		yqv1.RegisterCdncfServiceServer(n.Server, yqServer{router: r})
		cuv1.RegisterCuServiceServer(n.Server, cuServer{router: r})
		qcv1.RegisterQcServiceServer(n.Server, qcServer{router: r})
		ysv1.RegisterCdncfServiceServer(n.Server, ysServer{router: r})
		n.OnStatus(func(s *nodev1.Status) { s.ReportingCdfs = int64(len(r.reports.CDFs())) })

		redirects := redirector{router: r, log: n.Log, answered: n.Metrics.NewCounterVec(prometheus.CounterOpts{
			Name: "spancast_router_requests_total", Help: "Viewers' requests to the router.",
		}, []string{"protocol", "status"})}
		httpListener, err := n.Listen("http", cfg.HTTPPort)
		if err != nil {
			return err
		}
		rtspListener, err := n.Listen("rtsp", cfg.RTSPPort)
		if err != nil {
			return err
		}
		web := httpedge.NewServer(httpListener, r.detector.HTTP(redirects), n.Log)
		n.Go(web.Run)
		n.OnDrain(web.Drain)
		streams := &rtsp.Server{Handler: redirects, Log: n.Log, TLS: edgetls.Config(n), Answered: r.detector.RTSP}
		n.Go(func(ctx context.Context) error { return streams.Serve(ctx, rtspListener) })
		return nil
	})
}
