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
		var held, gone bool
		if s.assets.Mirrored(asset.KeyOf(a.GetKey())) == nil {
			held, gone = s.findMaster(ctx, a)
		}
		if gone {
			response.Gone = append(response.Gone, a.GetKey())
			continue
		}
		switch restored, err := s.assets.Restore(ctx, a, func() (catalogue.Terms, error) { return terms(a) }); {
		case err != nil:
			return nil, err
		case restored:
			if response.Restored++; !held && len(a.GetCofs()) > 0 {
				response.Unreachable++
			}
		default:
			response.Kept++
		}
	}
	return response, nil
}

// findMaster asks the holders that a record names. The master is gone if each says that it has none.
func (p *placer) findMaster(ctx context.Context, a *commonv1.Asset) (held, gone bool) {
	gone = len(a.GetCofs()) > 0
	for _, holder := range a.GetCofs() {
		cofs := p.view.Now().Origins([]string{holder})
		if len(cofs) == 0 {
			gone = false
			continue
		}
		answer, err := p.cof(cofs[0].GetId()).CheckMaster(ctx, &yvv1.CheckMasterRequest{Key: a.GetKey(), Version: a.GetVersion()})
		if answer.GetHeld() {
			return true, false
		}
		gone = gone && err == nil
	}
	return false, gone
}
