// Package alf is the Asset Location Function: the catalogue, and where each asset is.
package alf

import (
	"context"

	"google.golang.org/grpc"

	"github.com/spancast/spancast/internal/jobs"
	"github.com/spancast/spancast/internal/node"
	"github.com/spancast/spancast/internal/partner"
	"github.com/spancast/spancast/internal/report"
	qqv1 "github.com/spancast/spancast/pkg/api/qq/v1"
	yvv1 "github.com/spancast/spancast/pkg/api/yv/v1"
	yyv1 "github.com/spancast/spancast/pkg/api/yy/v1"
	"github.com/spancast/spancast/services/alf/internal/catalogue"
)

// Config is an ALF's settings.
type Config struct {
	// MasterCopies is how many COFs on plain disks are to have each master.
	MasterCopies int
}

// Run serves one ALF until ctx ends.
func Run(ctx context.Context, common node.Config, cfg Config) error {
	return node.Run(ctx, common, func(n *node.Node) error {
		assets, reports := catalogue.New(n.Etcd, n.Log), report.NewReceiver(n.Leaving)
		p := &placer{view: n.View, peers: n.Peers, log: n.Log, assets: assets, reports: reports}
		qqv1.RegisterAlfServiceServer(n.Server, qqServer{placer: p})
		yyv1.RegisterAlfServiceServer(n.Server, yyServer{placer: p})
		yvv1.RegisterAlfServiceServer(n.Server, yvServer{placer: p})
		links := partner.New(n)
		p.partners = &borrower{placer: p, links: links, asking: make(chan struct{}, maxAsking)}
		links.Follow(p.partners.plan)
		jobs.Worker{Takes: isALFs, Attempt: p.attempt}.Start(n)
		keepReplicas(n, p, cfg.MasterCopies)
		n.Go(assets.Run)
		n.Gauge("spancast_assets", "Assets in the catalogue.", assets.Len)
		return links.Serve(func(s grpc.ServiceRegistrar) { qqv1.RegisterPartnerServiceServer(s, lender{placer: p, links: links}) })
	})
}
