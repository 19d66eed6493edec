package cdf

import (
	"context"
	"net/netip"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/spancast/spancast/internal/node"
	"github.com/spancast/spancast/internal/viewerpath"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	ypv1 "github.com/spancast/spancast/pkg/api/yp/v1"
	"github.com/spancast/spancast/services/cdf/internal/accesslog"
	"github.com/spancast/spancast/services/cdf/internal/restrict"
	"github.com/spancast/spancast/services/cdf/internal/sessions"
	"github.com/spancast/spancast/services/cdf/internal/streamer"
)

// overlap is how long a stream waits for the CDF that had it, and still answers, to be told to stop.
const overlap = 100 * time.Millisecond

func handoverOf(state sessions.State, stream *commonv1.StreamState) *ypv1.Handover {
	h := &ypv1.Handover{Epoch: state.Epoch, Position: durationpb.New(state.Place.Position), Stream: stream}
	for _, seen := range state.Place.Seen {
		h.Seen = append(h.Seen, durationpb.New(seen))
	}
	return h
}

func stateOf(r *ypv1.OpenSessionRequest) sessions.State {
	h := r.GetHandover()
	state := sessions.State{Epoch: h.GetEpoch(), TakenOver: r.GetTakeover() || r.GetContested(), Place: restrict.Place{Position: h.GetPosition().AsDuration()}}
	for _, seen := range h.GetSeen() {
		state.Place.Seen = append(state.Place.Seen, seen.AsDuration())
	}
	return state
}

// carrier takes in the sessions that are modified, or come from other CDFs, and carries their streams on.
type carrier struct {
	*edge
	streams *streamer.Streamer
	local   netip.Addr
	// arriving has a channel for each session whose stream is being set up, and closes it afterwards.
	arriving sync.Map
	carried  prometheus.Counter
	// running ends when the node stops, which then waits for work.
	running context.Context
	work    sync.WaitGroup
}

func newCarrier(n *node.Node, e *edge, streams *streamer.Streamer) *carrier {
	running, stop := context.WithCancel(context.Background())
	c := &carrier{running: running, edge: e, streams: streams, local: mediaAddress(n.Config.Public), carried: n.Metrics.NewCounter(prometheus.CounterOpts{
		Name: "spancast_carried_streams_total", Help: "Streams that this CDF has carried on for another.",
	})}
	n.Go(func(ctx context.Context) error {
		<-ctx.Done()
		stop()
		c.work.Wait()
		return nil
	})
	return c
}

// accept does not wait for the stream, whose film may first have to be fetched.
func (c *carrier) accept(r *ypv1.OpenSessionRequest, terms sessions.Terms) error {
	id, stream, arrived := r.GetSessionId(), r.GetHandover().GetStream(), func() {}
	if stream != nil {
		// This comes first, since a CCF sends the viewer here as soon as the session is reported.
		done := make(chan struct{})
		c.arriving.Store(id, done)
		arrived = func() {
			c.arriving.CompareAndDelete(id, done)
			close(done)
		}
	}
	session, err := c.sessions.Modify(id, terms, stateOf(r), !r.GetTakeover() && r.GetHolder() == c.reporter.self.GetId())
	if session == nil || stream == nil {
		arrived()
		return err
	}
	h := streamer.Handover{State: stream, At: time.Now().Add(-r.GetHandover().GetAge().AsDuration()), Start: time.Now(), Relayed: id, Local: c.local}
	if !r.GetTakeover() {
		h.Start = h.Start.Add(overlap)
	}
	c.work.Go(func() {
		defer arrived()
		c.carry(session, h)
	})
	return nil
}

func (c *carrier) carry(session *sessions.Session, h streamer.Handover) {
	client, _ := netip.ParseAddr(h.State.GetClientIp())
	p := &presentation{edge: c.edge, terms: session.Terms, session: session, carries: h.State.GetStreamId(), entry: accesslog.Entry{
		Started: time.Now(), Client: client, Method: "RTSP", Path: viewerpath.OfSession(session.ID),
	}}
	ctx, cancel := context.WithCancel(session.Context())
	defer cancel()
	defer context.AfterFunc(c.running, cancel)()
	if err := c.streams.Carry(ctx, p, h); err != nil {
		c.reporter.node.Log.Warn("cannot carry a stream on", "asset", session.Title.Key, "client", client, "error", err)
		return
	}
	c.carried.Inc()
}

// await returns once no stream of a session is being set up.
func (c *carrier) await(ctx context.Context, id string) {
	if done, ok := c.arriving.Load(id); ok {
		select {
		case <-done.(chan struct{}):
		case <-ctx.Done():
		}
	}
}
