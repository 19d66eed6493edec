package cof

import (
	"context"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/masters"
	"github.com/spancast/spancast/internal/transfer"
	cfv1 "github.com/spancast/spancast/pkg/api/cf/v1"
	yvv1 "github.com/spancast/spancast/pkg/api/yv/v1"
)

// holder gives out the master copies over Cf', and notes those that turn out damaged.
func holder(shelf *masters.Shelf, damaged func(masters.Version)) transfer.Holder {
	return func(ctx context.Context, r *cfv1.FetchRequest) (transfer.File, error) {
		file, err := shelf.OpenFetched(ctx, r)
		if err != nil {
			return nil, err
		}
		return watchedFile{file, masters.Version{Key: asset.KeyOf(r.GetKey()), Version: r.GetVersion()}, damaged}, nil
	}
}

type watchedFile struct {
	*masters.File
	master  masters.Version
	damaged func(masters.Version)
}

func (f watchedFile) Slice(n int64) ([]byte, uint32, error) {
	data, sum, err := f.File.Slice(n)
	if fault.Of(err) == fault.Internal {
		f.damaged(f.master)
	}
	return data, sum, err
}

type yvServer struct {
	yvv1.UnimplementedCofServiceServer
	sender   *transfer.Sender
	acquirer *acquirer
}

func (s yvServer) SendContent(_ context.Context, r *yvv1.SendContentRequest) (*yvv1.SendContentResponse, error) {
	return &yvv1.SendContentResponse{}, s.sender.StartPushes(r.GetTransfer())
}
