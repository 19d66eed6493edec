package cof

import (
	"context"
	"fmt"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/masters"
	cfv1 "github.com/spancast/spancast/pkg/api/cf/v1"
	yvv1 "github.com/spancast/spancast/pkg/api/yv/v1"
)

// The figures of 7.10.3 and 7.10.4 delete first and tell the ALF afterwards. Here the ALF comes first,
// so that the catalogue never names a master that is gone. The asset's lock keeps an ingest from
// coming in between.

func (s *originServer) RemoveAsset(ctx context.Context, r *cfv1.RemoveAssetRequest) (*cfv1.RemoveAssetResponse, error) {
	key := asset.KeyOf(r.GetKey())
	defer s.shelf.Lock(key)()
	removed, err := s.alf.RemoveAsset(ctx, &yvv1.RemoveAssetRequest{Key: r.GetKey(), IngestedAt: r.GetIngestedAt()})
	if err != nil {
		return nil, err
	}
	for _, master := range s.shelf.Versions(key) {
		if err := s.delete(master); err != nil {
			s.log.Warn("a removed master copy is left to the sweeper", "asset", key, "error", err)
		}
	}
	return &cfv1.RemoveAssetResponse{Revision: removed.GetRevision()}, nil
}

func (s *originServer) RemoveMaster(ctx context.Context, r *cfv1.RemoveMasterRequest) (*cfv1.RemoveMasterResponse, error) {
	key := asset.KeyOf(r.GetKey())
	defer s.shelf.Lock(key)()
	if _, err := s.alf.WithdrawMaster(ctx, &yvv1.WithdrawMasterRequest{Key: r.GetKey(), Version: r.GetVersion(), Cof: s.id}); err != nil {
		return nil, err
	}
	return &cfv1.RemoveMasterResponse{}, s.delete(masters.Version{Key: key, Version: r.GetVersion()})
}

func (s *originServer) delete(master masters.Version) error {
	if err := s.shelf.Delete(master); err != nil {
		return fmt.Errorf("delete the master copy of %s: %w", master.Key, err)
	}
	s.damage.mended(master.Key)
	s.log.Info("deleted a master copy", "asset", master.Key, "version", master.Version)
	return nil
}
