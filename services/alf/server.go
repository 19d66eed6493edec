package alf

import (
	"cmp"
	"context"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/placement"
	"github.com/spancast/spancast/internal/report"
	qqv1 "github.com/spancast/spancast/pkg/api/qq/v1"
	yvv1 "github.com/spancast/spancast/pkg/api/yv/v1"
	yyv1 "github.com/spancast/spancast/pkg/api/yy/v1"
	"github.com/spancast/spancast/services/alf/internal/catalogue"
)

const defaultPageSize = 500

type qqServer struct {
	qqv1.UnimplementedAlfServiceServer
	*placer
}

func (s qqServer) LocateAsset(ctx context.Context, r *qqv1.LocateAssetRequest) (*qqv1.LocateAssetResponse, error) {
	found, err := s.partners.find(ctx, asset.KeyOf(r.GetKey()), r.GetMinRevision())
	return &qqv1.LocateAssetResponse{Asset: found, Copies: s.reports.Copies(found)}, err
}

func (s qqServer) ListAssets(ctx context.Context, r *qqv1.ListAssetsRequest) (*qqv1.ListAssetsResponse, error) {
	page, next, err := s.assets.List(ctx, r.GetService(), r.GetPageToken(), cmp.Or(int(r.GetPageSize()), defaultPageSize))
	return &qqv1.ListAssetsResponse{Assets: page, NextPageToken: next}, err
}

func (s qqServer) RemoveAsset(ctx context.Context, r *qqv1.RemoveAssetRequest) (*qqv1.RemoveAssetResponse, error) {
	revision, err := s.remove(ctx, asset.KeyOf(r.GetKey()), r.GetIngestedAt())
	return &qqv1.RemoveAssetResponse{Revision: revision}, err
}

func (s qqServer) ActivateAsset(ctx context.Context, r *qqv1.ActivateAssetRequest) (*qqv1.ActivateAssetResponse, error) {
	set, revision, err := s.assets.Activate(ctx, asset.KeyOf(r.GetKey()), r.GetActiveFrom())
	return &qqv1.ActivateAssetResponse{Asset: set, Revision: revision}, err
}

type yyServer struct {
	yyv1.UnimplementedAlfServiceServer
	*placer
}

func (s yyServer) Report(stream yyv1.AlfService_ReportServer) error {
	return report.Receive(s.reports, stream)
}

func (s yyServer) GetAsset(ctx context.Context, r *yyv1.GetAssetRequest) (*yyv1.GetAssetResponse, error) {
	found, err := s.partners.find(ctx, asset.KeyOf(r.GetKey()), r.GetMinRevision())
	return &yyv1.GetAssetResponse{Asset: found}, err
}

func (s yyServer) LocateCopies(ctx context.Context, r *yyv1.LocateCopiesRequest) (*yyv1.LocateCopiesResponse, error) {
	found := &yyv1.LocateCopiesResponse{Cdfs: placement.Sources(s.reports.CopiesOf(r.GetKey(), r.GetVersion()), r.GetReader())}
	if a, _ := s.assets.Get(ctx, asset.KeyOf(r.GetKey()), 0); a.GetPartner() != "" {
		var err error
		if found.PartnerNodes, err = s.partners.holders(ctx, a); len(found.GetCdfs()) == 0 {
			return found, err
		}
	}
	return found, nil
}

func (s yyServer) AuthoriseRemoval(ctx context.Context, r *yyv1.AuthoriseRemovalRequest) (*yyv1.AuthoriseRemovalResponse, error) {
	return &yyv1.AuthoriseRemovalResponse{}, s.unlessSettling(s.assets.AllowRemoval(ctx, asset.KeyOf(r.GetKey()), r.GetVersion(), r.GetCopies(), s.reports.Copies))
}

type yvServer struct {
	yvv1.UnimplementedAlfServiceServer
	*placer
}

func (s yvServer) AnnounceAsset(ctx context.Context, r *yvv1.AnnounceAssetRequest) (*yvv1.AnnounceAssetResponse, error) {
	announced, err := s.assets.Announce(ctx, r.GetAsset(), r.GetKeepExisting(), func() (catalogue.Terms, error) { return s.termsForMaster(r.GetAsset()) })
	return &yvv1.AnnounceAssetResponse{Asset: announced.Asset, Outcome: announced.Outcome, Revision: announced.Revision}, err
}

func (s yvServer) CheckAsset(ctx context.Context, r *yvv1.CheckAssetRequest) (*yvv1.CheckAssetResponse, error) {
	found, err := s.assets.Read(ctx, asset.KeyOf(r.GetKey()))
	return &yvv1.CheckAssetResponse{Asset: found}, err
}

func (s yvServer) RemoveAsset(ctx context.Context, r *yvv1.RemoveAssetRequest) (*yvv1.RemoveAssetResponse, error) {
	revision, err := s.remove(ctx, asset.KeyOf(r.GetKey()), r.GetIngestedAt())
	return &yvv1.RemoveAssetResponse{Revision: revision}, err
}

func (s yvServer) WithdrawMaster(ctx context.Context, r *yvv1.WithdrawMasterRequest) (*yvv1.WithdrawMasterResponse, error) {
	return &yvv1.WithdrawMasterResponse{}, s.unlessSettling(s.assets.WithdrawMaster(ctx, asset.KeyOf(r.GetKey()), r.GetVersion(), r.GetCof(), s.reports.Copies))
}
