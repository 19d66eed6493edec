package ccf

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/maypok86/otter/v2"
	"golang.org/x/sync/errgroup"

	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/node"
	"github.com/spancast/spancast/internal/report"
	"github.com/spancast/spancast/internal/role"
	"github.com/spancast/spancast/internal/viewerpath"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	ypv1 "github.com/spancast/spancast/pkg/api/yp/v1"
)

const (
	// A CCF remembers so many takeovers, for so long. A CDF that is back later than that has timed its sessions out.
	maxFloors, floorTime = 1_000_000, 24 * time.Hour
	// It remembers deletions for longer than takeoverLimit.
	maxDeletions, deletionTime = 250_000, time.Minute
	releasesAtOnce             = 16
)

// fence stops a CDF that comes back from serving the sessions that were taken from it, and keeps
// a deleted session from coming back.
type fence struct {
	*controller
	// floors has the claim of each session's last takeover. A lesser one is stale, even after the session has ended.
	floors *otter.Cache[string, *commonv1.OpenSession]
	// deletions has the CDFs that this CCF did not hear when it deleted a session.
	deletions *otter.Cache[string, []string]
	wake      chan struct{}

	mu    sync.Mutex
	stale map[*commonv1.OpenSession]struct{}
}

func newFence(n *node.Node, c *controller) *fence {
	f := &fence{
		controller: c, wake: make(chan struct{}, 1), stale: map[*commonv1.OpenSession]struct{}{},
		floors: otter.Must(&otter.Options[string, *commonv1.OpenSession]{
			MaximumSize: maxFloors, ExpiryCalculator: otter.ExpiryWriting[string, *commonv1.OpenSession](floorTime),
		}),
		deletions: otter.Must(&otter.Options[string, []string]{
			MaximumSize: maxDeletions, ExpiryCalculator: otter.ExpiryWriting[string, []string](deletionTime),
		}),
	}
	n.Go(f.run)
	return f
}

// excludes reports whether a claim is older than a takeover or a deletion. A CCF may take over a session
// whose end it was never told of, and a CDF that was not heard may have one that it never reported.
func (f *fence) excludes(claim *commonv1.OpenSession) bool {
	if unheard, ok := f.deletions.GetIfPresent(claim.GetSessionId()); ok && (claim.GetTakenOver() || slices.Contains(unheard, claim.GetCdf().GetId())) {
		return true
	}
	floor, ok := f.floors.GetIfPresent(claim.GetSessionId())
	return ok && report.CompareClaims(claim, floor) < 0
}

// deleted notes that a session has ended for good, unless its request_id is used again.
func (f *fence) deleted(id string) { f.deletions.Set(id, f.unheard()) }

func (f *fence) wasDeleted(id string) bool {
	_, ok := f.deletions.GetIfPresent(id)
	return ok
}

// outrank makes every lesser claim stale, before this one is reported. The session may end before that.
func (f *fence) outrank(id string, cdf *commonv1.NodeRef, epoch int64) {
	f.check(&commonv1.OpenSession{SessionId: id, Cdf: cdf, Epoch: epoch, TakenOver: true})
}

// epochFor returns the epoch at which a session opens. A platform that uses a request_id again gets the
// id of a session that has ended, which may have been taken over.
func (f *fence) epochFor(id string) int64 {
	if floor, ok := f.floors.GetIfPresent(id); ok && f.reports.Session(id) == nil {
		return floor.GetEpoch() + 1
	}
	return 0
}

// check takes each claim that is reported.
func (f *fence) check(claim *commonv1.OpenSession) {
	id := claim.GetSessionId()
	if claim.GetTakenOver() && !f.excludes(claim) {
		f.floors.Set(id, &commonv1.OpenSession{Epoch: claim.GetEpoch(), Cdf: claim.GetCdf()})
	} else if !f.excludes(claim) {
		f.deletions.Invalidate(id)
		return
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, other := range f.reports.Claims(id) {
		if f.excludes(other) {
			f.stale[other] = struct{}{}
		}
	}
	select {
	case f.wake <- struct{}{}:
	default:
	}
}

func (f *fence) run(ctx context.Context) error {
	for again := (<-chan time.Time)(nil); ; {
		select {
		case <-ctx.Done():
			return nil
		case <-f.wake:
		case <-again:
		}
		f.mu.Lock()
		claims := slices.Collect(maps.Keys(f.stale))
		f.mu.Unlock()
		var calls errgroup.Group
		calls.SetLimit(releasesAtOnce)
		for _, claim := range claims {
			calls.Go(func() error { return f.release(ctx, claim) })
		}
		if again = nil; calls.Wait() != nil {
			again = time.After(firstLook)
		}
	}
}

// release tries again for as long as the claim is reported.
func (f *fence) release(ctx context.Context, claim *commonv1.OpenSession) error {
	id := claim.GetSessionId()
	if slices.Contains(f.reports.Claims(id), claim) {
		ctx, cancel := context.WithTimeout(ctx, f.tryTimeout)
		defer cancel()
		order := &ypv1.CloseSessionRequest{SessionId: id, BeforeEpoch: claim.GetEpoch() + 1}
		if holder := f.reports.Session(id); holder != nil && !f.excludes(holder) {
			order.SameDelivery, order.MovedTo = true, f.urlAt(holder)
		}
		if _, err := f.cdf(claim.GetCdf().GetId()).CloseSession(ctx, order); fault.Of(err).TryAnother() {
			return err
		}
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	delete(f.stale, claim)
	return nil
}

// urlAt returns the URL of a session whose viewer goes straight to its CDF, and is empty for any other.
func (f *fence) urlAt(holder *commonv1.OpenSession) string {
	at, terms := f.view.Now().Member(role.CDF, holder.GetCdf().GetId()).GetAddresses(), holder.GetTerms()
	switch {
	case at == nil || terms.GetControl() == commonv1.ControlPath_CONTROL_PATH_CCF:
		return ""
	case terms.GetMode() == commonv1.DeliveryMode_DELIVERY_MODE_STREAMING:
		return viewerpath.SessionURL(terms, at["rtsp"], holder.GetSessionId())
	}
	return viewerpath.SessionURL(terms, at["http"], holder.GetSessionId())
}
