package cdncf

import (
	"github.com/spancast/spancast/internal/node"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
)

type placer struct{}

func servePlacement(_ *node.Node, _ *router) *placer { return &placer{} }

// acquisitionFor says where a cluster is to get an asset that it lacks. It may return nil.
func (p *placer) acquisitionFor(_ *commonv1.Asset, _ string) *commonv1.Acquisition { return nil }
