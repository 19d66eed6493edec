// Package alf is the Asset Location Function: the catalogue, and where each asset is.
package alf

import (
	"context"

	"github.com/spancast/spancast/internal/node"
	"github.com/spancast/spancast/internal/report"
	qqv1 "github.com/spancast/spancast/pkg/api/qq/v1"
	yvv1 "github.com/spancast/spancast/pkg/api/yv/v1"
	yyv1 "github.com/spancast/spancast/pkg/api/yy/v1"
	"github.com/spancast/spancast/services/alf/internal/catalogue"
)

// Run serves one ALF until ctx ends.
func Run(ctx context.Context, cfg node.Config) error {
	return node.Run(ctx, cfg, func(n *node.Node) error {
		assets, reports := catalogue.New(n.Etcd, n.Log), report.NewReceiver(n.Leaving)
		qqv1.RegisterAlfServiceServer(n.Server, qqServer{assets: assets, reports: reports})
		yyv1.RegisterAlfServiceServer(n.Server, yyServer{assets: assets, reports: reports})
		yvv1.RegisterAlfServiceServer(n.Server, yvServer{assets: assets, view: n.View})
		n.Go(assets.Run)
		n.Gauge("spancast_assets", "Assets in the catalogue.", assets.Len)
		return nil
	})
}
