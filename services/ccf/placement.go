package ccf

import (
	"context"

	"github.com/spancast/spancast/internal/node"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
)

type placer struct{}

func servePlacement(_ *node.Node, _ *controller) *placer { return &placer{} }

// beforeSession is called before a new session is offered to a CDF. It may set terms.Acquisition.
func (p *placer) beforeSession(_ context.Context, _ string, _ *commonv1.SessionTerms) error {
	return nil
}

// beforeDelivery is called when a viewer's connection through this CCF starts to be relayed.
func (p *placer) beforeDelivery(_ context.Context, _ *commonv1.OpenSession) {}
