package content

import (
	"context"
	"errors"
	"fmt"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/spancast/spancast/internal/fault"
	cfv1 "github.com/spancast/spancast/pkg/api/cf/v1"
	"github.com/spancast/spancast/services/cdf/internal/store"
)

const (
	// sliceTimeout is how long a node may take over one slice.
	sliceTimeout = 10 * time.Second
	// retryWindow rides out a COF's restart.
	retryWindow = 3 * time.Second
	retryPause  = 100 * time.Millisecond
)

var (
	errStalled = fault.New(fault.Unavailable, "the sender sent no slice for %v", sliceTimeout)
	// errNoMaster marks a version that its sources have answered for, and do not hold.
	errNoMaster = errors.New("the master copy is gone")
)

// fetch is a run of slices. It carries on from where the last node left off.
type fetch struct {
	request *cfv1.FetchRequest
	take    func([]byte, uint32) error
	// refused is take's error, which no other node would mend.
	refused error
}

// of fetches a part's slices, over Cf and Cf'.
func (s *sources) of(p part) store.Source {
	return func(ctx context.Context, first, count int64, take func([]byte, uint32) error) error {
		f := &fetch{take: take, request: p.request(s.asset, first, count)}
		for giveUp := time.Now().Add(retryWindow); ; {
			err := s.tryEach(ctx, f)
			if err == nil || f.refused != nil {
				return f.refused
			}
			if fault.Of(err) == fault.Unavailable && time.Now().Before(giveUp) {
				select {
				case <-time.After(retryPause):
					continue
				case <-ctx.Done():
				}
			}
			if fault.Of(err) == fault.UnknownAsset {
				err = fmt.Errorf("%w: %w", errNoMaster, err)
			}
			return fault.New(fault.Unavailable, "acquire %s: %w", p.name.Group, err)
		}
	}
}

// tryEach returns the most telling failure: that a node is away, or else what one had to say other
// than that it lacks the slice.
func (s *sources) tryEach(ctx context.Context, f *fetch) error {
	failure := fault.New(fault.UnknownAsset, "no running node holds it")
	for from := range s.inOrder(ctx) {
		err := s.try(ctx, from, f)
		if err == nil || f.refused != nil {
			return err
		}
		if fault.Of(err) == fault.Unavailable || fault.Of(err) != fault.UnknownAsset && fault.Of(failure) == fault.UnknownAsset {
			failure = err
		}
	}
	return failure
}

func (s *sources) try(ctx context.Context, from source, f *fetch) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	watchdog := time.AfterFunc(sliceTimeout, func() { cancel(errStalled) })
	defer watchdog.Stop()
	request := proto.CloneOf(f.request) // gRPC may keep what it is given
	request.Fill = from.fill
	stream, err := cfv1.NewContentServiceClient(s.library.node.Peers.To(from.node)).Fetch(ctx, request)
	for err == nil {
		var slice *cfv1.FetchResponse
		if slice, err = stream.Recv(); err != nil {
			break
		}
		watchdog.Stop()
		if f.refused = f.take(slice.GetData(), slice.GetCrc32C()); f.refused != nil {
			return f.refused
		}
		watchdog.Reset(sliceTimeout)
		f.request.FirstSlice++
		f.request.SliceCount--
	}
	if f.request.GetSliceCount() == 0 {
		return nil
	}
	if errors.Is(context.Cause(ctx), errStalled) {
		return errStalled
	}
	return err
}
