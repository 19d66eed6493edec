package alf

import (
	"context"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/config"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	qqv1 "github.com/spancast/spancast/pkg/api/qq/v1"
	yvv1 "github.com/spancast/spancast/pkg/api/yv/v1"
	"github.com/spancast/spancast/services/alf/internal/catalogue"
)

func (s qqServer) RestoreAssets(ctx context.Context, r *qqv1.RestoreAssetsRequest) (*qqv1.RestoreAssetsResponse, error) {
	terms := func(a *commonv1.Asset) (catalogue.Terms, error) {
		return s.termsFor(a, func(*config.Service) *commonv1.Job { return nil })
	}
	for _, a := range r.GetAssets() {
		if _, err := terms(a); err != nil {
			return nil, err
		}
	}
	response := &qqv1.RestoreAssetsResponse{}
	for _, a := range r.GetAssets() {
		if s.assets.Mirrored(asset.KeyOf(a.GetKey())) == nil && s.mastersGone(ctx, a) {
			response.Gone = append(response.Gone, a.GetKey())
			continue
		}
		switch restored, err := s.assets.Restore(ctx, a, func() (catalogue.Terms, error) { return terms(a) }); {
		case err != nil:
			return nil, err
		case restored:
			response.Restored++
		default:
			response.Kept++
		}
	}
	return response, nil
}

// mastersGone reports whether each holder that a record names says that it has no such master.
func (p *placer) mastersGone(ctx context.Context, a *commonv1.Asset) bool {
	for _, holder := range a.GetCofs() {
		cofs := p.view.Now().Origins([]string{holder})
		if len(cofs) == 0 {
			return false
		}
		answer, err := p.cof(cofs[0].GetId()).CheckMaster(ctx, &yvv1.CheckMasterRequest{Key: a.GetKey(), Version: a.GetVersion()})
		if err != nil || answer.GetHeld() {
			return false
		}
	}
	return len(a.GetCofs()) > 0
}
