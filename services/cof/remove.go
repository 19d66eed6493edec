package cof

import (
	"context"
	"errors"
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
	key, response := asset.KeyOf(r.GetKey()), &cfv1.RemoveAssetResponse{}
	return response, s.locks.holdToDelete(ctx, key, func(ctx context.Context) error {
		removed, err := s.alf.RemoveAsset(ctx, &yvv1.RemoveAssetRequest{Key: r.GetKey(), IngestedAt: r.GetIngestedAt()})
		if err != nil {
			return err
		}
		response.Revision = removed.GetRevision()
		versions, err := s.shelf.Versions(ctx, key)
		for _, master := range versions {
			err = errors.Join(err, s.delete(ctx, master))
		}
		if err != nil {
			s.log.Warn("a removed master copy is left to the sweeper", "asset", key, "error", err)
		}
		return nil
	})
}

func (s *originServer) RemoveMaster(ctx context.Context, r *cfv1.RemoveMasterRequest) (*cfv1.RemoveMasterResponse, error) {
	key := asset.KeyOf(r.GetKey())
	return &cfv1.RemoveMasterResponse{}, s.locks.holdToDelete(ctx, key, func(ctx context.Context) error {
		if _, err := s.alf.WithdrawMaster(ctx, &yvv1.WithdrawMasterRequest{Key: r.GetKey(), Version: r.GetVersion(), Cof: s.holder}); err != nil {
			return err
		}
		return s.delete(ctx, masters.Version{Key: key, Version: r.GetVersion()})
	})
}

func (s *originServer) delete(ctx context.Context, master masters.Version) error {
	if err := s.shelf.Delete(ctx, master); err != nil {
		return fmt.Errorf("delete the master copy of %s: %w", master.Key, err)
	}
	s.damage.mended(master.Key)
	s.log.Info("deleted a master copy", "asset", master.Key, "version", master.Version)
	return nil
}
