package cdf

import (
	"context"
	"errors"
	"io"
	"net"
	"net/netip"

	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/role"
	"github.com/spancast/spancast/internal/rpc"
	"github.com/spancast/spancast/internal/rtsp"
	"github.com/spancast/spancast/internal/viewerpath"
	ypv1 "github.com/spancast/spancast/pkg/api/yp/v1"
)

// relayBuffer holds a usual request, reply or burst. Every relayed viewer has two.
const relayBuffer = 8 << 10

// errElsewhere has the CCF keep the viewer's connection, and look for the session's next CDF.
var errElsewhere = fault.New(fault.Unavailable, "the session has moved, or this CDF is shutting down")

// Relay serves a viewer behind a CCF as it would serve the viewer's own connection.
func (s ypServer) Relay(stream ypv1.CdfService_RelayServer) error {
	first, err := stream.Recv()
	if err != nil {
		return fault.New(fault.Cancelled, "the relay ended before it began: %w", err)
	}
	viewer := first.GetViewer()
	client, err := netip.ParseAddrPort(viewer.GetAddress())
	if err != nil {
		return fault.New(fault.BadField, "a relay must start with the viewer's address")
	}
	ctx, end := context.WithCancelCause(stream.Context())
	cancel := func() { end(nil) }
	defer cancel()
	s.carrier.await(ctx, viewer.GetSessionId())
	session, err := s.sessions.Find(viewer.GetSessionId())
	if _, moved := errors.AsType[*viewerpath.Moved](err); moved {
		return errElsewhere
	} else if err == nil {
		session.RelayedBy.Store(s.view.Now().Member(role.CCF, rpc.CallerID(ctx)))
		defer context.AfterFunc(session.Context(), func() {
			if to, moved := errors.AsType[*viewerpath.Moved](context.Cause(session.Context())); moved && to.SameDelivery {
				end(errElsewhere)
			}
		})()
	}
	ccf := &rpc.Bytes{
		Send: func(data []byte) error { return stream.Send(&ypv1.RelayResponse{Data: data}) },
		Receive: func() ([]byte, error) {
			next, err := stream.Recv()
			return next.GetData(), err
		},
	}
	// The pipe gives the stream the deadlines of a connection. Send and Recv cannot be interrupted,
	// but they return as soon as this handler has.
	inner, outer := net.Pipe()
	sent := make(chan struct{})
	go func() {
		defer cancel()
		_, _ = io.CopyBuffer(outer, ccf, make([]byte, relayBuffer))
	}()
	go func() {
		defer close(sent)
		_, _ = io.CopyBuffer(ccf, outer, make([]byte, relayBuffer))
	}()
	go func() {
		select {
		case <-s.leaving:
			end(errElsewhere)
		case <-ctx.Done():
		}
	}()
	s.rtsp.ServeRelayed(ctx, inner, rtsp.Relayed{Name: viewer.GetSessionId(), Client: client, Secure: viewer.GetSecure(), Local: s.mediaAddress})
	select {
	case <-sent:
	case <-ctx.Done():
	}
	if errors.Is(context.Cause(ctx), errElsewhere) {
		return errElsewhere
	}
	return nil
}
