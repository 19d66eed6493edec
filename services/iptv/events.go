package iptv

import (
	"context"

	"google.golang.org/grpc"

	"github.com/spancast/spancast/internal/fault"
	ctv1 "github.com/spancast/spancast/pkg/api/ct/v1"
	cuv1 "github.com/spancast/spancast/pkg/api/cu/v1"
)

var errStopping = fault.New(fault.Unavailable, "this node is shutting down; watch again, with since")

func (s cuServer) WatchEvents(r *cuv1.WatchEventsRequest, to cuv1.CuService_WatchEventsServer) error {
	return passOn(s.serving, r, s.cdncf.WatchEvents, to)
}

func (s ctServer) WatchEvents(r *ctv1.WatchEventsRequest, to ctv1.CtService_WatchEventsServer) error {
	ccf, err := s.named(r.GetCcfId())
	if err != nil {
		return err
	}
	return passOn(s.serving, r, ccf.WatchEvents, to)
}

// passOn relays a watch. That never ends by itself, so it is cut off when the node starts to drain.
func passOn[Request, Response any](
	serving context.Context, r *Request,
	watch func(context.Context, *Request, ...grpc.CallOption) (grpc.ServerStreamingClient[Response], error),
	to grpc.ServerStreamingServer[Response],
) error {
	ctx, cancel := context.WithCancel(to.Context())
	defer cancel()
	defer context.AfterFunc(serving, cancel)()
	from, err := watch(ctx, r)
	for err == nil {
		var next *Response
		if next, err = from.Recv(); err == nil && to.Send(next) != nil {
			return context.Canceled
		}
	}
	if serving.Err() != nil {
		return errStopping
	}
	return err
}
