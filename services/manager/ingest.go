package manager

import (
	"cmp"
	"context"
	"errors"
	"io"
	"slices"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/membership"
	"github.com/spancast/spancast/internal/role"
	"github.com/spancast/spancast/internal/selection"
	cfv1 "github.com/spancast/spancast/pkg/api/cf/v1"
	managev1 "github.com/spancast/spancast/pkg/api/manage/v1"
	nodev1 "github.com/spancast/spancast/pkg/api/node/v1"
)

// IngestAsset relays an upload to a COF, one part at a time.
func (s *server) IngestAsset(upload managev1.ManageService_IngestAssetServer) error {
	ctx, cancel := context.WithCancelCause(upload.Context())
	defer cancel(nil)
	first, err := upload.Recv()
	if err != nil && !errors.Is(err, io.EOF) {
		return err
	}
	key := asset.KeyOf(first.GetPart().GetHeader().GetKey())
	if key.ID == "" {
		return fault.New(fault.BadField, "an upload must start with its header")
	}
	if err := s.checkService(key.Service); err != nil {
		return err
	}
	origin, err := s.openOrigin(ctx, key)
	if err != nil {
		return err
	}
	// The COF may refuse at any moment, also while the client is silent. Recv cannot be
	// interrupted, but it returns as soon as this handler has.
	go func() {
		if err := relay(first, upload, origin); err != nil {
			cancel(err)
		}
	}()
	stored := &cfv1.IngestResponse{}
	if err := origin.RecvMsg(stored); err != nil {
		return cmp.Or(context.Cause(ctx), err)
	}
	answer := &managev1.IngestAssetResponse{Asset: stored.GetAsset(), Outcome: stored.GetOutcome()}
	if stored.GetRevision() > 0 {
		answer.UnconfirmedNodes = s.confirm(ctx, stored.GetRevision())
	}
	return upload.SendAndClose(answer)
}

// openOrigin tries the COFs in an order that depends on the key, so that a new version of an asset
// goes where the old one is.
func (s *server) openOrigin(ctx context.Context, key asset.Key) (origin cfv1.OriginService_IngestClient, err error) {
	cofs := membership.InService(s.node.View.Now().Members(membership.Selector{Role: role.COF}))
	slices.SortFunc(cofs, func(a, b *nodev1.Member) int { return selection.ByHash(key.String(), a.GetId(), b.GetId()) })
	err = fault.New(fault.Unavailable, "no cof is running")
	for _, cof := range cofs {
		conn := s.node.Peers.To(membership.Selector{Role: role.COF, ID: cof.GetId()})
		if origin, err = cfv1.NewOriginServiceClient(conn).Ingest(ctx); err == nil {
			break
		}
	}
	return origin, err
}

// relay returns only the client's errors. The COF's come with its answer.
func relay(next *managev1.IngestAssetRequest, upload managev1.ManageService_IngestAssetServer, origin cfv1.OriginService_IngestClient) (err error) {
	for origin.Send(&cfv1.IngestRequest{Part: next.GetPart()}) == nil {
		if next, err = upload.Recv(); errors.Is(err, io.EOF) {
			return origin.CloseSend()
		} else if err != nil {
			return err
		}
	}
	return nil
}
