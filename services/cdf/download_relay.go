package cdf

import (
	"context"
	"net/http"
	"net/netip"
	"strings"
	"sync/atomic"
	"time"

	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/httpedge"
	ypv1 "github.com/spancast/spancast/pkg/api/yp/v1"
)

// Deliver answers a request that a CCF relays (7.6.1.2), by the same steps as the viewer's own. The
// viewer's address can be believed, since only a CCF can make this call.
func (s downloadServer) Deliver(stream ypv1.DownloadService_DeliverServer) error {
	first, err := stream.Recv()
	if err != nil {
		return err
	}
	r := first.GetRequest()
	viewer, err := netip.ParseAddr(r.GetViewerIp())
	if err != nil {
		return fault.New(fault.BadField, "a delivery must start with the viewer's request")
	}
	if _, draining := s.edge.sessions.Load(); draining {
		return errLeaving
	}
	x := &httpedge.Exchange{
		Method: http.MethodGet, Host: string(r.GetHost()), Path: string(r.GetPath()), Query: string(r.GetQuery()),
		Client: viewer, Header: relayedHeader(r.GetFields()), Started: time.Now(),
	}
	if r.GetHead() {
		x.Method = http.MethodHead
	}
	ctx, cancel := context.WithCancel(stream.Context())
	defer cancel()
	to := &relayedAnswer{stream: stream, untaken: make(chan struct{}, httpedge.RelayWindow)}
	// Recv cannot be interrupted, but it returns as soon as this handler has.
	go func() {
		defer cancel()
		to.hear()
	}()
	return httpedge.ServeRelayed(ctx, s.edge, x, to)
}

var (
	errLeaving    = fault.New(fault.Unavailable, "this CDF is shutting down")
	errViewerLeft = fault.New(fault.Cancelled, "the viewer or the CCF has gone")
)

type relayedHeader []*ypv1.HttpField

func (h relayedHeader) Get(name string) string {
	for _, field := range h {
		if strings.EqualFold(field.GetName(), name) {
			return string(field.GetValue())
		}
	}
	return ""
}

// relayedAnswer implements httpedge.Relay.
type relayedAnswer struct {
	stream ypv1.DownloadService_DeliverServer
	// untaken has a token for each piece that is on its way.
	untaken chan struct{}
	taken   atomic.Int64
}

func (a *relayedAnswer) hear() {
	for next, err := a.stream.Recv(); err == nil; next, err = a.stream.Recv() {
		a.taken.Add(next.GetTaken())
		select {
		case <-a.untaken:
		default:
			return // it answers a piece that was never sent
		}
	}
}

func (a *relayedAnswer) Head(x *httpedge.Exchange) error {
	head := &ypv1.HttpHead{Status: int32(x.Status), Length: x.Length, Dscp: uint32(x.DSCP)}
	for _, field := range x.Fields {
		head.Fields = append(head.Fields, &ypv1.HttpField{Name: field.Name, Value: []byte(field.Value)})
	}
	return a.send(&ypv1.DeliverResponse{Part: &ypv1.DeliverResponse_Head{Head: head}})
}

func (a *relayedAnswer) Send(ctx context.Context, piece []byte) error {
	if err := a.takeToken(ctx); err != nil {
		return err
	}
	return a.send(&ypv1.DeliverResponse{Part: &ypv1.DeliverResponse_Data{Data: piece}})
}

// Flush can take every token only when no piece has one.
func (a *relayedAnswer) Flush(ctx context.Context) error {
	for range httpedge.RelayWindow {
		if err := a.takeToken(ctx); err != nil {
			return err
		}
	}
	return nil
}

func (a *relayedAnswer) Taken() int64 { return a.taken.Load() }

func (a *relayedAnswer) takeToken(ctx context.Context) error {
	if ctx.Err() == nil {
		select {
		case a.untaken <- struct{}{}:
			return nil
		case <-ctx.Done():
		}
	}
	return errViewerLeft
}

func (a *relayedAnswer) send(r *ypv1.DeliverResponse) error {
	if a.stream.Send(r) != nil {
		return errViewerLeft
	}
	return nil
}
