package cdf

import (
	"context"

	"github.com/spancast/spancast/internal/node"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	"github.com/spancast/spancast/services/cdf/internal/content"
)

func servePlacement(_ *node.Node, _ *edge) {}

// titleFor returns the title of a new session, unless this CDF neither has it nor can get it.
func (e *edge) titleFor(terms *commonv1.SessionTerms) (*content.Title, error) {
	title := e.library.Title(terms.GetAsset())
	return title, e.library.CheckReachable(title)
}

// sessionOpened is called once a session has been admitted.
func (e *edge) sessionOpened(ctx context.Context, title *content.Title, _ *commonv1.SessionTerms) {
	e.library.Acquire(ctx, title)
}
