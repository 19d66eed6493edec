// Package transfer is both ends of the three kinds of Cf (6.14 to 6.16), which COFs and CDFs share.
package transfer

import (
	"cmp"
	"context"
	"errors"
	"io"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"google.golang.org/protobuf/proto"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/membership"
	"github.com/spancast/spancast/internal/role"
	cfv1 "github.com/spancast/spancast/pkg/api/cf/v1"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
)

// stall is how long either end of a push waits for the other to move.
const stall = time.Minute

// File is one file of a rendition, open for sending.
type File interface {
	// Slices returns how many it has.
	Slices() int64
	// Slice returns slice n and its checksum, which it has verified.
	Slice(n int64) ([]byte, uint32, error)
	Close() error
}

// Holder finds the file that a request names. The file may use ctx until it is closed.
type Holder func(ctx context.Context, r *cfv1.FetchRequest) (File, error)

// Sender sends a holder's files, whichever end opened the connection.
type Sender struct {
	cfv1.UnimplementedContentServiceServer
	Holder Holder
	Peers  *membership.Dialer
	Tasks  *Tasks
	// Sent counts bytes.
	Sent prometheus.Counter
}

// Fetch implements cfv1.ContentServiceServer.
func (s *Sender) Fetch(r *cfv1.FetchRequest, stream cfv1.ContentService_FetchServer) error {
	return s.send(stream.Context(), r, stream.Send)
}

var errNotTaken = errors.New("the receiver has gone")

func (s *Sender) send(ctx context.Context, r *cfv1.FetchRequest, to func(*cfv1.FetchResponse) error) error {
	file, err := s.Holder(ctx, r)
	if err != nil {
		return err
	}
	defer file.Close()
	if r.GetFirstSlice() < 0 || r.GetSliceCount() > file.Slices()-r.GetFirstSlice() {
		return fault.New(fault.BadField, "slice_count: the file has %d slices", file.Slices())
	}
	return Read(file, r.GetFirstSlice(), r.GetSliceCount(), func(data []byte, sum uint32) error {
		if err := to(&cfv1.FetchResponse{Data: data, Crc32C: sum}); err != nil {
			return fault.New(fault.Cancelled, "%w: %w", errNotTaken, err)
		}
		s.Sent.Add(float64(len(data)))
		return nil
	})
}

// Read gives take a run of a file's slices.
func Read(file File, first, count int64, take func(slice []byte, sum uint32) error) error {
	for n := range count {
		data, sum, err := file.Slice(first + n)
		if err == nil {
			err = take(data, sum)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// StartPushes starts a push to each of a transfer's receivers, unless one is running.
func (s *Sender) StartPushes(t *commonv1.Transfer) (err error) {
	for _, cdf := range t.GetReceivers() {
		err = cmp.Or(err, s.Tasks.Start(t, cdf.GetId(), func(ctx context.Context) error {
			return s.push(ctx, cdf.GetId(), &cfv1.PushOffer{Asset: t.GetAsset(), Cache: t.GetCache()})
		}))
	}
	return err
}

func (s *Sender) push(ctx context.Context, cdf string, offer *cfv1.PushOffer) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	watchdog := time.AfterFunc(stall, func() { cancel(fault.New(fault.Unavailable, "the CDF %s took no slice for %v", cdf, stall)) })
	defer watchdog.Stop()
	stream, err := cfv1.NewReceiverServiceClient(s.Peers.To(membership.Selector{Role: role.CDF, ID: cdf})).Push(ctx)
	if err != nil {
		return err
	}
	// Why a Send failed comes with the next Recv.
	_ = stream.Send(&cfv1.PushRequest{Part: &cfv1.PushRequest_Offer{Offer: offer}})
	for {
		next, err := stream.Recv()
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return cmp.Or(context.Cause(ctx), err)
		}
		// The receiver chooses the slices, but not the asset. A sender acquires what it lacks of that.
		wanted := proto.CloneOf(next.GetWanted())
		if wanted == nil {
			return fault.New(fault.BadField, "the CDF %s named no slices", cdf)
		}
		wanted.Key, wanted.Version, wanted.Fill = offer.GetAsset().GetKey(), offer.GetAsset().GetVersion(), true
		if !asset.ValidRendition(wanted.GetRendition()) {
			return fault.New(fault.BadField, "the CDF %s named no rendition", cdf)
		}
		err = s.send(ctx, wanted, func(slice *cfv1.FetchResponse) error {
			watchdog.Reset(stall)
			return stream.Send(&cfv1.PushRequest{Part: &cfv1.PushRequest_Slice{Slice: slice}})
		})
		if err != nil && !errors.Is(err, errNotTaken) {
			return err
		}
	}
}
