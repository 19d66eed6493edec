package cdf

import (
	"context"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/spancast/spancast/internal/directreturn"
	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/httpedge"
	"github.com/spancast/spancast/internal/role"
	ypv1 "github.com/spancast/spancast/pkg/api/yp/v1"
)

// laneSilence is how long viewers must have acknowledged nothing before a lane counts as drained.
const laneSilence = time.Second

// lane serves the viewers whose packets one CCF forwards (7.6.1.3).
type lane struct {
	receiver *directreturn.Receiver
	web      *httpedge.Server
	packets  atomic.Uint64
}

type lanes struct {
	handler httpedge.Handler

	mu   sync.Mutex
	open map[*lane]struct{}
}

// Forward serves a lane for as long as its CCF calls.
func (s downloadServer) Forward(stream ypv1.DownloadService_ForwardServer) error {
	first, err := stream.Recv()
	if err != nil {
		return err
	}
	at, err := s.admitLane(first)
	if err != nil {
		return err
	}
	l := &lane{}
	if l.receiver, err = directreturn.NewReceiver(stream.Context(), at); err != nil {
		return fault.New(fault.Unavailable, "%w", err)
	}
	defer l.receiver.Close()
	l.web = httpedge.NewServer(l.receiver.Listener, s.lanes.handler, s.node.Log)
	defer s.lanes.add(l)()

	ctx, cancel := context.WithCancelCause(context.WithoutCancel(stream.Context()))
	// Recv cannot be interrupted, but it returns as soon as this handler has.
	go func() { cancel(l.hear(stream)) }()
	go func() {
		select {
		case <-s.node.Leaving:
			cancel(errLeaving)
		case <-ctx.Done():
		}
	}()
	if err := l.web.Run(ctx); err != nil {
		return err
	}
	return context.Cause(ctx)
}

// admitLane lets this CDF answer from no address but one that a CCF of its cluster has registered.
func (s downloadServer) admitLane(r *ypv1.ForwardRequest) (netip.AddrPort, error) {
	at, err := netip.ParseAddrPort(r.GetAddress())
	ccf := s.node.View.Now().Member(role.CCF, r.GetCcfId())
	switch _, draining := s.edge.sessions.Load(); {
	case err != nil:
		return at, fault.New(fault.BadField, "address: forwarding must start with an IP:PORT")
	case s.lanes == nil:
		return at, fault.New(fault.Forbidden, "the CDF %s runs without --triangular", s.node.Config.ID)
	case ccf.GetCluster() != s.edge.cluster || ccf.GetAddresses()[directreturn.Advertised] != at.Addr().String():
		return at, fault.New(fault.Forbidden, "%s is not the triangular address of a CCF of the cluster %s", at.Addr(), s.edge.cluster)
	case draining:
		return at, errLeaving
	}
	return at, nil
}

func (l *lane) hear(stream ypv1.DownloadService_ForwardServer) error {
	err := stream.Send(&ypv1.ForwardResponse{})
	for err == nil {
		var next *ypv1.ForwardRequest
		next, err = stream.Recv()
		for _, p := range next.GetPackets() {
			source, _ := netip.AddrFromSlice(p.GetSource())
			// One that is not taken is like one lost on the way, which TCP makes good.
			if l.receiver.Take(directreturn.Packet{Source: source, Payload: p.GetPayload(), ICMP: p.GetIcmp()}) == nil {
				l.packets.Add(1)
			}
		}
	}
	return fault.New(fault.Cancelled, "the CCF has stopped forwarding: %w", err)
}

// drain outlasts the answers, since the kernel needs acknowledgements to send the rest of them.
func (l *lane) drain(ctx context.Context) {
	l.web.Drain(ctx)
	for heard := uint64(0); heard != l.packets.Load() && ctx.Err() == nil; {
		heard = l.packets.Load()
		select {
		case <-ctx.Done():
		case <-time.After(laneSilence):
		}
	}
}

func (s *lanes) add(l *lane) (remove func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.open[l] = struct{}{}
	return func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.open, l)
	}
}

func (s *lanes) drain(ctx context.Context) {
	s.mu.Lock()
	open := slices.Collect(maps.Keys(s.open))
	s.mu.Unlock()
	var drains sync.WaitGroup
	for _, l := range open {
		drains.Go(func() { l.drain(ctx) })
	}
	drains.Wait()
}

// forwarded is the edge as a lane reaches it.
type forwarded struct{ *edge }

func (f forwarded) Serve(ctx context.Context, x *httpedge.Exchange) error {
	x.Via = httpedge.Forwarded
	return f.edge.Serve(ctx, x)
}
