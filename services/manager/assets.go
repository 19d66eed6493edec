package manager

import (
	"context"
	"slices"

	"github.com/spancast/spancast/internal/asset"
	managev1 "github.com/spancast/spancast/pkg/api/manage/v1"
	qqv1 "github.com/spancast/spancast/pkg/api/qq/v1"
)

// checkService accepts an empty name, which stands for the default service or for all.
func (s *server) checkService(name string) error {
	_, err := s.node.View.Now().Config.Service(asset.NewKey(name, "").Service)
	return err
}

func (s *server) ListAssets(ctx context.Context, r *managev1.ListAssetsRequest) (*managev1.ListAssetsResponse, error) {
	if err := s.checkService(r.GetService()); err != nil {
		return nil, err
	}
	page, err := s.alf.ListAssets(ctx, &qqv1.ListAssetsRequest{Service: r.GetService(), PageSize: r.GetPageSize(), PageToken: r.GetPageToken()})
	return &managev1.ListAssetsResponse{Assets: page.GetAssets(), NextPageToken: page.GetNextPageToken()}, err
}

func (s *server) GetAsset(ctx context.Context, r *managev1.GetAssetRequest) (*managev1.GetAssetResponse, error) {
	key := asset.NewKey(r.GetService(), r.GetId())
	located, err := s.alf.LocateAsset(ctx, &qqv1.LocateAssetRequest{Key: key.Proto(), MinRevision: s.node.View.Now().LastChange})
	absent := slices.DeleteFunc(slices.Clone(located.GetAsset().GetCofs()), func(holder string) bool { return len(s.node.View.Now().Origins([]string{holder})) > 0 })
	return &managev1.GetAssetResponse{Asset: located.GetAsset(), Copies: located.GetCopies(), AbsentCofs: absent}, err
}

func (s *server) RestoreAssets(ctx context.Context, r *managev1.RestoreAssetsRequest) (*managev1.RestoreAssetsResponse, error) {
	for _, a := range r.GetAssets() {
		if err := asset.CheckRecord(a); err != nil {
			return nil, err
		}
	}
	done, err := s.alf.RestoreAssets(ctx, &qqv1.RestoreAssetsRequest{Assets: r.GetAssets()})
	return &managev1.RestoreAssetsResponse{Restored: done.GetRestored(), Kept: done.GetKept(), Gone: done.GetGone(), Unreachable: done.GetUnreachable()}, err
}
