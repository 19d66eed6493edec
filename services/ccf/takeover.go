package ccf

import (
	"cmp"
	"context"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/spancast/spancast/internal/admission"
	"github.com/spancast/spancast/internal/membership"
	"github.com/spancast/spancast/internal/report"
	"github.com/spancast/spancast/internal/role"
	"github.com/spancast/spancast/internal/selection"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	nodev1 "github.com/spancast/spancast/pkg/api/node/v1"
	ypv1 "github.com/spancast/spancast/pkg/api/yp/v1"
)

const (
	// takeoverLimit is the age after which an orphan is not set up again, since it may have ended meanwhile.
	takeoverLimit = 30 * time.Second
	// A loss is looked at after pauses that double from the first to the last.
	firstLook, lastLook = 20 * time.Millisecond, 500 * time.Millisecond
	// snapshotTime is how long a CDF that is back has to report its sessions again.
	snapshotTime = time.Second
	// reunionTime is how long a CCF that was cut off from all its CDFs gives the rest, once one is back.
	reunionTime = 3 * time.Second
	// takeoversAtOnce is how many sessions are being offered at a time.
	takeoversAtOnce = 64
)

// verdict is what a CDF says when it is asked for its run.
type verdict int

const (
	silent verdict = iota
	running
	restarted
)

// follow sees a loss through: the CDF comes back, or its sessions are taken over, or the IPTV platform
// hears of their end.
func (l *losses) follow(ctx context.Context, lost *loss) {
	var backSince, goneSince time.Time
	// A single failed call may have gone over a connection that this CCF had yet to find broken.
	last := running
	for pause := time.Duration(0); sleep(ctx, pause); pause = min(max(2*pause, firstLook), lastLook) {
		found := l.ask(ctx, lost)
		sure := found == restarted || found == silent && last == silent && l.reports.SinceReunion() > min(reunionTime, time.Since(lost.at))
		last = found
		// A silent CDF's lease is waited out, since it may be cut off and still be streaming.
		gone := found == restarted || found == silent && l.view.Now().Member(role.CDF, lost.cdf) == nil
		backSince, goneSince = since(backSince, found == running && l.reports.Hears(lost.cdf)), since(goneSince, gone)
		if lasted(backSince, snapshotTime) || lasted(goneSince, keepLoss) {
			return
		}
		if orphans := l.orphansOf(lost); sure && (len(orphans) > 0 || !l.decided(lost)) && l.mayDecide(ctx, lost, found) {
			l.takeOver(ctx, lost, orphans, lasted(goneSince, snapshotTime))
		}
	}
}

func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(d):
		return true
	}
}

// since returns from when a condition has held without a break, or the zero time.
func since(from time.Time, holds bool) time.Time {
	if !holds {
		return time.Time{}
	}
	return cmp.Or(from, time.Now())
}

func lasted(from time.Time, d time.Duration) bool { return !from.IsZero() && time.Since(from) >= d }

func (l *losses) ask(ctx context.Context, lost *loss) verdict {
	ctx, cancel := context.WithTimeout(ctx, l.askTimeout)
	defer cancel()
	switch answer, err := l.cdf(lost.cdf).GetRun(ctx, &ypv1.GetRunRequest{}); {
	case err != nil || answer.GetCdf() != lost.cdf:
		return silent
	case answer.GetRun() != lost.run:
		return restarted
	}
	return running
}

func (l *losses) decided(lost *loss) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return lost.decides
}

// mayDecide asks the cluster's other CCFs, and needs no etcd. The sessions stay where they are while any of
// them hears the CDF. Otherwise the one that has begun goes on, or else the first by rendezvous hash begins.
func (l *losses) mayDecide(ctx context.Context, lost *loss, found verdict) bool {
	if l.decided(lost) {
		return true
	}
	ctx, cancel := context.WithTimeout(ctx, l.askTimeout)
	defer cancel()
	var calls sync.WaitGroup
	var yields atomic.Bool
	for _, other := range membership.IDs(l.view.Now().Members(membership.Selector{Role: role.CCF, Cluster: l.self.GetCluster()})) {
		if other == l.self.GetId() {
			continue
		}
		calls.Go(func() {
			peer := nodev1.NewClusterServiceClient(l.peers.To(membership.Selector{Role: role.CCF, ID: other}))
			answer, _ := peer.GetStance(ctx, &nodev1.GetStanceRequest{Cdf: lost.cdf, Run: lost.run}) // one that is away has no say
			if yieldsTo(answer.GetStance(), found, l.draining.Load() || selection.ByHash(lost.run, other, l.self.GetId()) < 0) {
				yields.Store(true)
			}
		})
	}
	if calls.Wait(); yields.Load() {
		return false
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	lost.decides = true
	return true
}

func yieldsTo(stance nodev1.Stance, found verdict, otherFirst bool) bool {
	switch stance {
	case nodev1.Stance_STANCE_HEARS: // perhaps the new run, in which case it missed the old one too
		return found != restarted || otherFirst
	case nodev1.Stance_STANCE_MISSES:
		return otherFirst
	default:
		return stance == nodev1.Stance_STANCE_DECIDES
	}
}

// takeOver sets orphans up on other CDFs. With giveUp it announces the end of those that none takes.
func (l *losses) takeOver(ctx context.Context, lost *loss, orphans []report.Orphan, giveUp bool) {
	var offers errgroup.Group
	var taken atomic.Int64
	offers.SetLimit(takeoversAtOnce)
	for _, o := range orphans {
		offers.Go(func() error {
			switch id := o.GetSessionId(); {
			case l.fence.wasDeleted(id):
				l.settle(id)
			case o.GetTerms() != nil && time.Since(lost.at) < takeoverLimit && l.orphaned(id) && l.adopt(ctx, o):
				taken.Add(1)
			case giveUp && l.settle(id):
				l.tell(o, commonv1.EventKind_EVENT_KIND_SESSION_ENDED)
			}
			return nil
		})
	}
	if _ = offers.Wait(); taken.Load() > 0 {
		l.taken.Add(float64(taken.Load()))
		l.node.Log.Warn("took over the sessions of a CDF that does not answer", "cdf", lost.cdf, "taken", taken.Load(), "of", len(orphans))
	}
}

func (l *losses) adopt(ctx context.Context, o report.Orphan) bool {
	handover := &ypv1.Handover{Epoch: o.GetEpoch() + 1, Position: o.Progress.GetPosition(), Seen: o.Progress.GetSeen(), Stream: o.Progress.GetStream()}
	if handover.GetStream() != nil {
		handover.Age = durationpb.New(time.Since(o.Heard))
	}
	terms := proto.CloneOf(o.GetTerms())
	offer := &ypv1.OpenSessionRequest{SessionId: o.GetSessionId(), Terms: terms, Handover: handover, Holder: o.GetCdf().GetId(), Takeover: true}
	if _, err := l.place(ctx, offer, l.rank(terms)); err != nil {
		l.node.Log.Debug("no CDF takes a session over", "asset", admission.KeyOf(terms), "error", err)
		return false
	}
	// It stays an orphan until its report arrives, so that requests about it wait for that.
	l.awaitSession(ctx, o.GetSessionId(), func(s *commonv1.OpenSession) bool { return s.GetEpoch() > o.GetEpoch() })
	l.settle(o.GetSessionId())
	if terms.GetControl() != commonv1.ControlPath_CONTROL_PATH_CCF && terms.GetDownloadPath() != byProxy {
		l.tell(o, commonv1.EventKind_EVENT_KIND_MODIFICATION_REQUESTED) // its URL has changed
	}
	return true
}

func (l *losses) tell(o report.Orphan, kind commonv1.EventKind) {
	claims, err := l.view.Now().SessionKey.Check(o.GetSessionId())
	if err != nil {
		return
	}
	l.reports.Emit(&commonv1.Event{
		Kind: kind, Initiator: commonv1.Initiator_INITIATOR_CCF, Reason: "the session's CDF has stopped",
		SessionId: o.GetSessionId(), Asset: claims.Asset.Proto(), Cdf: o.GetCdf(), Ue: o.GetTerms().GetUe(), Position: o.Progress.GetPosition(),
		PlatformData: o.GetPlatformData(), Partner: o.GetPartner(),
	})
}
