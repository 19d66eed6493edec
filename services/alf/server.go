package alf

import (
	"cmp"
	"context"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/membership"
	"github.com/spancast/spancast/internal/report"
	qqv1 "github.com/spancast/spancast/pkg/api/qq/v1"
	yvv1 "github.com/spancast/spancast/pkg/api/yv/v1"
	yyv1 "github.com/spancast/spancast/pkg/api/yy/v1"
	"github.com/spancast/spancast/services/alf/internal/catalogue"
)

const defaultPageSize = 500

type qqServer struct {
	qqv1.UnimplementedAlfServiceServer
	assets  *catalogue.Catalogue
	reports *report.Receiver
}

func (s qqServer) LocateAsset(ctx context.Context, r *qqv1.LocateAssetRequest) (*qqv1.LocateAssetResponse, error) {
	found, err := s.assets.Get(ctx, asset.KeyOf(r.GetKey()), r.GetMinRevision())
	return &qqv1.LocateAssetResponse{Asset: found, Copies: s.reports.Copies(found)}, err
}

func (s qqServer) ListAssets(ctx context.Context, r *qqv1.ListAssetsRequest) (*qqv1.ListAssetsResponse, error) {
	page, next, err := s.assets.List(ctx, r.GetService(), r.GetPageToken(), cmp.Or(int(r.GetPageSize()), defaultPageSize))
	return &qqv1.ListAssetsResponse{Assets: page, NextPageToken: next}, err
}

func (s qqServer) RemoveAsset(ctx context.Context, r *qqv1.RemoveAssetRequest) (*qqv1.RemoveAssetResponse, error) {
	revision, err := s.assets.Remove(ctx, asset.KeyOf(r.GetKey()))
	return &qqv1.RemoveAssetResponse{Revision: revision}, err
}

type yyServer struct {
	yyv1.UnimplementedAlfServiceServer
	assets  *catalogue.Catalogue
	reports *report.Receiver
}

func (s yyServer) Report(stream yyv1.AlfService_ReportServer) error {
	return report.Receive(s.reports, stream)
}

func (s yyServer) GetAsset(ctx context.Context, r *yyv1.GetAssetRequest) (*yyv1.GetAssetResponse, error) {
	found, err := s.assets.Get(ctx, asset.KeyOf(r.GetKey()), r.GetMinRevision())
	return &yyv1.GetAssetResponse{Asset: found}, err
}

type yvServer struct {
	yvv1.UnimplementedAlfServiceServer
	assets *catalogue.Catalogue
	view   *membership.View
}

func (s yvServer) AnnounceAsset(ctx context.Context, r *yvv1.AnnounceAssetRequest) (*yvv1.AnnounceAssetResponse, error) {
	announced, err := s.assets.Announce(ctx, r.GetAsset(), r.GetKeepExisting(), func() (int64, error) {
		now := s.view.Now()
		_, err := now.Config.Service(r.GetAsset().GetKey().GetService())
		return now.Configured, err
	})
	return &yvv1.AnnounceAssetResponse{Asset: announced.Asset, Outcome: announced.Outcome, Revision: announced.Revision}, err
}

func (s yvServer) CheckAsset(ctx context.Context, r *yvv1.CheckAssetRequest) (*yvv1.CheckAssetResponse, error) {
	found, err := s.assets.Read(ctx, asset.KeyOf(r.GetKey()))
	return &yvv1.CheckAssetResponse{Asset: found}, err
}
