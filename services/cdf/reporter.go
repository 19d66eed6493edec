package cdf

import (
	"context"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"

	"github.com/spancast/spancast/internal/membership"
	"github.com/spancast/spancast/internal/node"
	"github.com/spancast/spancast/internal/report"
	"github.com/spancast/spancast/internal/role"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	nodev1 "github.com/spancast/spancast/pkg/api/node/v1"
	ypv1 "github.com/spancast/spancast/pkg/api/yp/v1"
	"github.com/spancast/spancast/services/cdf/internal/content"
	"github.com/spancast/spancast/services/cdf/internal/restrict"
	"github.com/spancast/spancast/services/cdf/internal/sessions"
)

// statusEvery is how soon a change in the store's size or in plain downloads is reported. A change
// in sessions goes at once.
const statusEvery = 2 * time.Second

// reporter tells the cluster's CCFs of this CDF's status, copies, sessions and events, over Yp.
type reporter struct {
	node    *node.Node
	cfg     Config
	facts   *report.Table
	changed chan struct{}
	self    *commonv1.NodeRef
}

func newReporter(n *node.Node, cfg Config) *reporter {
	return &reporter{node: n, cfg: cfg, facts: report.NewTable(), changed: make(chan struct{}, 1), self: n.Ref()}
}

// publish says whose event it is, and sends it.
func (r *reporter) publish(s *sessions.Session, e *commonv1.Event) {
	e.SessionId, e.Asset, e.Cdf, e.Partner = s.ID, s.Title.Key.Proto(), r.self, s.Asked.GetPartner()
	r.facts.Emit(e)
}

// emit sends an event that is of no session.
func (r *reporter) emit(e *commonv1.Event) {
	e.Cdf = r.self
	r.facts.Emit(e)
}

func (r *reporter) factOf(s *sessions.Session) *commonv1.Fact {
	terms := s.Latest()
	fact := &commonv1.OpenSession{
		SessionId: s.ID, Cdf: r.self, Run: r.facts.Run(), Control: terms.GetControl(), Dscp: uint32(s.QoS.DSCP),
		DownloadPath: terms.GetDownloadPath(), PlatformData: terms.GetPlatformData(), Partner: terms.GetPartner(),
	}
	if fact.Epoch, fact.TakenOver = s.Claim(); terms.GetUpload() == nil {
		fact.Terms = terms
	}
	return report.OfSession(fact)
}

// Opened implements sessions.Observer.
func (r *reporter) Opened(s *sessions.Session) {
	r.hold(s, commonv1.EventKind_EVENT_KIND_SESSION_OPENED)
}

// Modified implements sessions.Observer.
func (r *reporter) Modified(s *sessions.Session) {
	r.hold(s, commonv1.EventKind_EVENT_KIND_SESSION_MODIFIED)
}

func (r *reporter) hold(s *sessions.Session, kind commonv1.EventKind) {
	r.facts.Set(r.factOf(s))
	r.publish(s, &commonv1.Event{Kind: kind, Ue: s.Latest().GetUe()})
}

// Left implements sessions.Observer.
func (r *reporter) Left(s *sessions.Session) {
	r.facts.Withdraw(r.factOf(s))
	r.facts.Withdraw(report.OfProgress(&commonv1.Progress{SessionId: s.ID, Cdf: r.self}))
}

// Progressed implements sessions.Observer.
func (r *reporter) Progressed(s *sessions.Session, place restrict.Place, stream *commonv1.StreamState) {
	h := handoverOf(sessions.State{Place: place}, stream)
	r.facts.Set(report.OfProgress(&commonv1.Progress{SessionId: s.ID, Cdf: r.self, Position: h.GetPosition(), Seen: h.GetSeen(), Stream: stream}))
}

// Draining implements sessions.Observer.
func (r *reporter) Draining(s *sessions.Session) {
	r.notify(s, commonv1.EventKind_EVENT_KIND_MODIFICATION_REQUESTED, commonv1.Initiator_INITIATOR_CDF, "the CDF is shutting down, or being drained")
}

// Ended implements sessions.Observer.
func (r *reporter) Ended(s *sessions.Session, why sessions.Ending) {
	r.Left(s)
	r.notify(s, commonv1.EventKind_EVENT_KIND_SESSION_ENDED, why.By, why.Reason)
}

func (r *reporter) notify(s *sessions.Session, kind commonv1.EventKind, by commonv1.Initiator, reason string) {
	terms := s.Latest()
	r.publish(s, &commonv1.Event{Kind: kind, Initiator: by, Reason: reason, Ue: terms.GetUe(), PlatformData: terms.GetPlatformData()})
}

// Loaded implements sessions.Observer.
func (r *reporter) Loaded() {
	select {
	case r.changed <- struct{}{}:
	default:
	}
}

func (r *reporter) start(library *content.Library, table *sessions.Table) {
	n, limits := r.node, r.cfg.Capacity
	status := func() *commonv1.CdfStatus {
		taken, draining := table.Load()
		return &commonv1.CdfStatus{
			Node: n.Ref(), HttpAddress: n.Address("http"), RtspAddress: n.Address("rtsp"), Draining: draining,
			Sessions: taken.Sessions, MaxSessions: limits.Sessions, BitRate: taken.BitRate, MaxBitRate: limits.BitRate,
			BestEffortFloor: limits.Floor, ReservePercent: limits.ReservePercent,
			StoreBytes: library.StoredBytes(), MaxStoreBytes: library.StoreSize(),
		}
	}
	n.OnStatus(func(s *nodev1.Status) { s.Cdf = status() })
	n.Gauge("spancast_sessions", "Places taken by sessions and streams.", func() int64 { return status().GetSessions() })
	n.Gauge("spancast_promised_bits_per_second", "Bit rate set aside for viewers.", func() int64 { return status().GetBitRate() })
	n.Go(func(ctx context.Context) error {
		// A CCF can call only a member, so it must not hear of this CDF before then.
		select {
		case <-n.Ready:
		case <-ctx.Done():
		}
		for last := new(commonv1.CdfStatus); ctx.Err() == nil; {
			if now := status(); !proto.Equal(now, last) {
				r.facts.Set(report.OfCDF(now))
				last = now
			}
			select {
			case <-ctx.Done():
			case <-r.changed:
			case <-time.After(statusEvery):
			}
		}
		return nil
	})
	report.Uplink[ypv1.ReportRequest, ypv1.ReportResponse]{
		Table: r.facts, Kinds: report.CDFs | report.Copies | report.Sessions | report.Progress | report.Events,
		To: membership.Selector{Role: role.CCF, Cluster: n.Config.Cluster},
		Open: func(ctx context.Context, conn grpc.ClientConnInterface) (ypv1.CcfService_ReportClient, error) {
			return ypv1.NewCcfServiceClient(conn).Report(ctx)
		},
		Wrap: func(page *commonv1.Report) *ypv1.ReportRequest { return &ypv1.ReportRequest{Report: page} },
	}.Start(n)
}
