package callflow

import (
	"context"
	"fmt"

	"github.com/spancast/spancast/integration/rig"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	ctv1 "github.com/spancast/spancast/pkg/api/ct/v1"
)

// Notices is the platform's watch of events over Ct.
type Notices struct {
	// Close disconnects.
	Close  func()
	r      *Run
	stream ctv1.CtService_WatchEventsClient
}

// Notices returns once the watch has begun.
func (c *CDN) Notices(request *ctv1.WatchEventsRequest) *Notices {
	c.r.Helper()
	ctx, cancel := context.WithTimeout(c.r.Context(), rig.Patience)
	c.r.Cleanup(cancel)
	stream, err := c.Ct.WatchEvents(ctx, request)
	c.r.Must(err)
	_, err = stream.Recv()
	c.r.Must(err)
	return &Notices{cancel, c.r, stream}
}

// Await returns a session's next event of a kind, and passes over all others.
func (n *Notices) Await(session string, kind commonv1.EventKind) *commonv1.Event {
	n.r.Helper()
	for {
		next, err := n.stream.Recv()
		if err != nil {
			n.r.Must(fmt.Errorf("wait for %s: %w", kind, err))
		}
		if e := next.GetEvent(); e.GetSessionId() == session && e.GetKind() == kind {
			return e
		}
	}
}
