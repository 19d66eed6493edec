package content

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/transfer"
	"github.com/spancast/spancast/services/cdf/internal/store"
)

const (
	// retryWindow rides out a COF's restart.
	retryWindow = 3 * time.Second
	retryPause  = 100 * time.Millisecond
)

// errNoMaster marks a version that its sources have answered for, and do not hold.
var errNoMaster = errors.New("the master copy is gone")

// of fetches a part's slices, over Cf and Cf'.
func (s *sources) of(p part) store.Source {
	return func(ctx context.Context, first, count int64, take func([]byte, uint32) error) error {
		f := &transfer.Fetch{Take: take, Request: p.request(s.asset, first, count)}
		for giveUp := time.Now().Add(retryWindow); ; {
			err := s.tryEach(ctx, f)
			if err == nil || f.Refused != nil {
				return f.Refused
			}
			if fault.Of(err) == fault.Unavailable && time.Now().Before(giveUp) {
				select {
				case <-time.After(retryPause):
					continue
				case <-ctx.Done():
				}
			}
			if fault.Of(err) == fault.UnknownAsset {
				err = fmt.Errorf("%w: %w", errNoMaster, err)
			}
			return fault.New(fault.Unavailable, "acquire %s: %w", p.name.Group, err)
		}
	}
}

// tryEach returns the most telling failure: that a node is away, or else what one had to say other
// than that it lacks the slice.
func (s *sources) tryEach(ctx context.Context, f *transfer.Fetch) error {
	failure := fault.New(fault.UnknownAsset, "no running node holds it")
	for from := range s.inOrder(ctx) {
		err := f.From(ctx, s.connect(from), from.fill)
		if err == nil || f.Refused != nil {
			return err
		}
		if fault.Of(err) == fault.Unavailable || fault.Of(err) != fault.UnknownAsset && fault.Of(failure) == fault.UnknownAsset {
			failure = err
		}
	}
	return failure
}
