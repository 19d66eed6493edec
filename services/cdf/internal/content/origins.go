package content

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/membership"
	"github.com/spancast/spancast/internal/role"
	cfv1 "github.com/spancast/spancast/pkg/api/cf/v1"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	"github.com/spancast/spancast/services/cdf/internal/store"
)

const (
	// sliceTimeout is how long a COF may take over one slice.
	sliceTimeout = 10 * time.Second
	// retryWindow rides out a COF's restart.
	retryWindow = 3 * time.Second
	retryPause  = 100 * time.Millisecond
)

var (
	errStalled = fault.New(fault.Unavailable, "the COF sent no slice for %v", sliceTimeout)
	// errNoMaster marks a version that the COFs have answered for, and do not hold.
	errNoMaster = errors.New("the master copy is gone")
)

// origins fetches slices from COFs, over Cf'.
type origins struct {
	view  *membership.View
	peers *membership.Dialer
}

// fetch is a run of slices. It carries on from where the last COF left off.
type fetch struct {
	request *cfv1.FetchRequest
	take    func([]byte, uint32) error
	// refused is take's error, which no other COF would mend.
	refused error
}

func (o origins) source(a *commonv1.Asset, rendition string, kind cfv1.Part) store.Source {
	return func(ctx context.Context, first, count int64, take func([]byte, uint32) error) error {
		f := &fetch{take: take, request: &cfv1.FetchRequest{
			Key: a.GetKey(), Version: a.GetVersion(), Rendition: rendition, Part: kind, FirstSlice: first, SliceCount: count,
		}}
		for giveUp := time.Now().Add(retryWindow); ; {
			err := o.tryEach(ctx, a, f)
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
			return fault.New(fault.Unavailable, "acquire %s: %w", asset.KeyOf(a.GetKey()), err)
		}
	}
}

// tryEach asks the COFs that the record names, and then the others: the record may be older than a
// second ingest of the same bytes.
func (o origins) tryEach(ctx context.Context, a *commonv1.Asset, f *fetch) (failure error) {
	cofs := slices.Clone(a.GetCofs())
	for _, m := range o.view.Now().Members(membership.Selector{Role: role.COF}) {
		if !slices.Contains(cofs, m.GetId()) {
			cofs = append(cofs, m.GetId())
		}
	}
	failure = fault.New(fault.UnknownAsset, "no COF holds it")
	for i, cof := range cofs {
		err := o.try(ctx, cof, f)
		if err == nil || f.refused != nil {
			return err
		}
		if i == 0 || fault.Of(err) == fault.Unavailable {
			failure = err
		}
	}
	return failure
}

func (o origins) try(ctx context.Context, cof string, f *fetch) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	watchdog := time.AfterFunc(sliceTimeout, func() { cancel(errStalled) })
	defer watchdog.Stop()
	request := proto.CloneOf(f.request) // gRPC may keep what it is given
	stream, err := cfv1.NewContentServiceClient(o.peers.To(membership.Selector{Role: role.COF, ID: cof})).Fetch(ctx, request)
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
