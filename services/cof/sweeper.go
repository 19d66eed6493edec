package cof

import (
	"context"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/spancast/spancast/internal/changelog"
	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/masters"
	"github.com/spancast/spancast/internal/membership"
	yvv1 "github.com/spancast/spancast/pkg/api/yv/v1"
)

const sweepEvery = 10 * time.Second

// sweeper deletes the master copies that have left the catalogue (7.10).
type sweeper struct {
	shelf        *masters.Shelf
	locks        locks
	alf          yvv1.AlfServiceClient
	log          *slog.Logger
	keepReplaced time.Duration
	wake         chan struct{}

	mu      sync.Mutex
	changes []changelog.Entry
}

// note queues the log's entries. Acting on one twice does no harm, so a COF needs no position in it.
func (s *sweeper) note(news membership.News) {
	if len(news.Changes) == 0 {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.changes = append(s.changes, news.Changes...)
	select {
	case s.wake <- struct{}{}:
	default:
	}
}

func (s *sweeper) run(ctx context.Context) error {
	for {
		s.mu.Lock()
		changes := s.changes
		s.changes = nil
		s.mu.Unlock()
		for i, change := range changes {
			err := s.doubt(ctx, change)
			if s.warn(err); fault.Of(err) == fault.Unavailable { // the bucket is away
				s.mu.Lock()
				s.changes = slices.Concat(changes[i:], s.changes)
				s.mu.Unlock()
				break
			}
		}
		doubts, err := s.shelf.Doubts()
		s.warn(err)
		for _, doubt := range doubts {
			if master := doubt.Master(); !time.Now().Before(doubt.Due) {
				s.warn(s.locks.holdToDelete(ctx, master.Key, func(ctx context.Context) error { return s.settle(ctx, master) }))
			}
		}
		select {
		case <-ctx.Done():
			return nil
		case <-s.wake:
		case <-time.After(sweepEvery):
		}
	}
}

// warn is silent while the ALF is away, since the doubt stays for the next sweep.
func (s *sweeper) warn(err error) {
	if reason := fault.Of(err); err != nil && reason != fault.Unavailable && reason != fault.Cancelled {
		s.log.Warn("cannot sweep the master copies", "error", err)
	}
}

func (s *sweeper) doubt(ctx context.Context, change changelog.Entry) error {
	if !change.Ends() && change.Kind != changelog.Withdrawn {
		return nil
	}
	defer s.shelf.Lock(change.Key())()
	versions, err := s.shelf.Versions(ctx, change.Key())
	for _, master := range versions {
		switch {
		case change.Kind == changelog.Removed || change.Kind == changelog.Withdrawn && change.Version == master.Version:
			err = s.shelf.Doubt(master, change.Time)
		case change.Kind == changelog.Replaced && change.Version == master.Version:
			err = s.shelf.Doubt(master, change.Time.Add(s.keepReplaced))
		}
		if err != nil {
			break
		}
	}
	return err
}

// settle needs the asset's lock.
func (s *sweeper) settle(ctx context.Context, master masters.Version) error {
	if doubt, marked := s.shelf.DoubtOf(master); !marked || time.Now().Before(doubt.Due) {
		return nil
	}
	listed, err := s.alf.CheckAsset(ctx, &yvv1.CheckAssetRequest{Key: master.Key.Proto()})
	if err != nil && fault.Of(err) != fault.UnknownAsset {
		return err
	}
	if listed.GetAsset().GetVersion() != master.Version || len(listed.GetAsset().GetCofs()) == 0 {
		if err := s.shelf.Delete(ctx, master); err != nil {
			return err
		}
		s.log.Info("deleted a master copy", "asset", master.Key, "version", master.Version)
	}
	return s.shelf.Settle(master)
}
