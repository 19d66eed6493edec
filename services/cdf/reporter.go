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
	"github.com/spancast/spancast/services/cdf/internal/sessions"
)

// statusEvery is how soon a change in the store's size is reported. A change in load goes at once.
const statusEvery = 2 * time.Second

// reporter tells the cluster's CCFs of this CDF's status, copies and sessions, over Yp.
type reporter struct {
	node    *node.Node
	cfg     Config
	facts   *report.Table
	changed chan struct{}
}

func newReporter(n *node.Node, cfg Config) *reporter {
	return &reporter{node: n, cfg: cfg, facts: report.NewTable(), changed: make(chan struct{}, 1)}
}

func (r *reporter) sessionChanged(id string, open bool) {
	switch fact := report.OfSession(&commonv1.OpenSession{SessionId: id, Cdf: r.node.Ref()}); {
	case id == "":
	case open:
		r.facts.Set(fact)
	default:
		r.facts.Withdraw(fact)
	}
	select {
	case r.changed <- struct{}{}:
	default:
	}
}

func (r *reporter) start(library *content.Library, table *sessions.Table) {
	n := r.node
	status := func() *commonv1.CdfStatus {
		taken, draining := table.Load()
		return &commonv1.CdfStatus{
			Node: n.Ref(), HttpAddress: n.Address("http"), RtspAddress: n.Address("rtsp"), Draining: draining,
			Sessions: taken, MaxSessions: r.cfg.MaxSessions, StoreBytes: library.StoredBytes(), MaxStoreBytes: r.cfg.StoreSize,
		}
	}
	n.OnStatus(func(s *nodev1.Status) { s.Cdf = status() })
	n.Gauge("spancast_sessions", "Places taken by sessions and streams.", func() int64 { return status().GetSessions() })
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
		Table: r.facts, Kinds: report.CDFs | report.Copies | report.Sessions,
		To: membership.Selector{Role: role.CCF, Cluster: n.Config.Cluster},
		Open: func(ctx context.Context, conn grpc.ClientConnInterface) (ypv1.CcfService_ReportClient, error) {
			return ypv1.NewCcfServiceClient(conn).Report(ctx)
		},
		Wrap: func(page *commonv1.Report) *ypv1.ReportRequest { return &ypv1.ReportRequest{Report: page} },
	}.Start(n)
}
