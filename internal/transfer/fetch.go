package transfer

import (
	"context"
	"errors"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"

	"github.com/spancast/spancast/internal/fault"
	cfv1 "github.com/spancast/spancast/pkg/api/cf/v1"
)

// SliceTimeout is how long a node may take over one slice.
const SliceTimeout = 10 * time.Second

// ErrStalled is for a sender that took longer.
var ErrStalled = fault.New(fault.Unavailable, "the sender sent no slice for %v", SliceTimeout)

// Fetch is a run of slices. Each node that is tried carries on from where the last left off.
type Fetch struct {
	Request *cfv1.FetchRequest
	Take    func(slice []byte, sum uint32) error
	// Refused is Take's error.
	Refused error
}

// From reads what is left of the run from one node. fill has that acquire what it lacks.
func (f *Fetch) From(ctx context.Context, conn grpc.ClientConnInterface, fill bool) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	watchdog := time.AfterFunc(SliceTimeout, func() { cancel(ErrStalled) })
	defer watchdog.Stop()
	request := proto.CloneOf(f.Request) // gRPC may keep what it is given
	request.Fill = fill
	stream, err := cfv1.NewContentServiceClient(conn).Fetch(ctx, request)
	for err == nil {
		var slice *cfv1.FetchResponse
		if slice, err = stream.Recv(); err != nil || f.Request.GetSliceCount() == 0 {
			break
		}
		watchdog.Stop()
		if f.Refused = f.Take(slice.GetData(), slice.GetCrc32C()); f.Refused != nil {
			return f.Refused
		}
		watchdog.Reset(SliceTimeout)
		f.Request.FirstSlice++
		f.Request.SliceCount--
	}
	switch {
	case f.Request.GetSliceCount() == 0:
		return nil
	case errors.Is(context.Cause(ctx), ErrStalled):
		return ErrStalled
	}
	return err
}
