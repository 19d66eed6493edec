package cof

import (
	"context"
	"log/slog"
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
		for _, change := range changes {
			s.warn(s.doubt(change))
		}
		doubts, err := s.shelf.Doubts()
		s.warn(err)
		for _, doubt := range doubts {
			s.warn(s.settle(ctx, doubt.Master()))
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

func (s *sweeper) doubt(change changelog.Entry) (err error) {
	defer s.shelf.Lock(change.Key())()
	for _, master := range s.shelf.Versions(change.Key()) {
		switch {
		case change.Kind == changelog.Removed:
			err = s.shelf.Doubt(master, change.Time)
		case change.Kind == changelog.Replaced && change.Version == master.Version:
			err = s.shelf.Doubt(master, change.Time.Add(s.keepReplaced))
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (s *sweeper) settle(ctx context.Context, master masters.Version) error {
	defer s.shelf.Lock(master.Key)()
	if doubt, marked := s.shelf.DoubtOf(master); !marked || time.Now().Before(doubt.Due) {
		return nil
	}
	listed, err := s.alf.CheckAsset(ctx, &yvv1.CheckAssetRequest{Key: master.Key.Proto()})
	if err != nil && fault.Of(err) != fault.UnknownAsset {
		return err
	}
	if listed.GetAsset().GetVersion() != master.Version {
		if err := s.shelf.Delete(master); err != nil {
			return err
		}
		s.log.Info("deleted a master copy", "asset", master.Key, "version", master.Version)
	}
	return s.shelf.Settle(master)
}
