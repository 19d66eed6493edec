package store

import (
	"context"
	"errors"
	"os"
	"sync"
	"testing"

	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/testtool"
)

// maker gives the origin's bytes whole, and counts that as one slice sent.
func (o *origin) maker(context.Context) ([]byte, error) {
	if o.gate != nil {
		<-o.gate
	}
	o.sent.Add(1)
	return o.data, nil
}

func (w *watched) made(o *origin) *Handle {
	w.t.Helper()
	h, err := w.Made(context.Background(), o.name, o.maker)
	testtool.Must(w.t, err)
	return h
}

func (w *watched) readMade(o *origin) {
	w.t.Helper()
	h := w.made(o)
	err := readRange(context.Background(), h, o, 0, len(o.data))
	h.Close()
	w.fills.Wait()
	testtool.Must(w.t, err)
}

func (w *watched) waitingFor(o *origin) int {
	w.mu.Lock()
	defer w.mu.Unlock()
	if m := w.makings[o.name]; m != nil {
		return m.users - 1
	}
	return 0
}

func TestAMadeItemIsMadeAgainOnlyWhenItIsLost(t *testing.T) {
	s, segment := open(t, 100*slice), newOrigin("segment", (runSlices+2)*slice+5)
	s.readMade(segment)
	s.readMade(segment)
	s.restart(func() {})
	s.readMade(segment)
	segment.wantSent(t, 1)

	s.restart(func() { testtool.Must(t, os.Truncate(s.path(idOf(segment.name)), slice+1)) })
	s.readMade(segment)
	s.readMade(segment)
	segment.wantSent(t, 1)
	s.wantHolding(segment, All)

	testtool.Must(t, s.Drop("segment"))
	s.readMade(segment)
	segment.wantSent(t, 1)
}

func TestACrowdSharesOneMaking(t *testing.T) {
	for name, maxBytes := range map[string]int64{"stored": 100 * slice, "passed through": slice} {
		t.Run(name, func(t *testing.T) {
			s, segment := open(t, maxBytes), newOrigin("segment", 3*slice)
			segment.gate = make(chan struct{})
			var crowd sync.WaitGroup
			for range 16 {
				crowd.Go(func() {
					h, err := s.Made(t.Context(), segment.name, segment.maker)
					if err == nil {
						defer h.Close()
						err = readRange(t.Context(), h, segment, 0, len(segment.data))
					}
					if err != nil {
						t.Error(err)
					}
				})
			}
			testtool.Until(t, "all are waiting", func() bool { return s.waitingFor(segment) == 16 })
			close(segment.gate)
			crowd.Wait()
			s.fills.Wait()
			if segment.wantSent(t, 1); s.unstored.Load() != 0 || len(s.makings) != 0 || s.Bytes() > maxBytes {
				t.Errorf("%d bytes and %d makings are left in memory, and %d bytes on disk", s.unstored.Load(), len(s.makings), s.Bytes())
			}
		})
	}
}

func TestWhatPassesThroughIsSharedAndBounded(t *testing.T) {
	s, segment, other := open(t, slice), newOrigin("segment", 2*slice), newOrigin("other", 2*slice)
	s.unstored.Store(maxUnstored - 3*slice)
	slow := s.made(segment)
	s.readMade(segment)
	segment.wantSent(t, 1)
	if _, err := s.Made(t.Context(), other.name, other.maker); !errors.Is(err, errUnstored) {
		t.Errorf("beyond the bound: %v", err)
	}
	slow.Close()
	s.fills.Wait()
	s.readMade(other)
}

func TestADropDuringAMakingLeavesNothing(t *testing.T) {
	s, segment := open(t, 100*slice), newOrigin("segment", slice)
	segment.gate = make(chan struct{})
	failed := make(chan error)
	go func() {
		_, err := s.Made(t.Context(), segment.name, segment.maker)
		failed <- err
	}()
	testtool.Until(t, "the reader is waiting", func() bool { return s.waitingFor(segment) == 1 })
	testtool.Must(t, s.Drop("segment"))
	close(segment.gate)
	err := <-failed
	if s.fills.Wait(); fault.Of(err) != fault.UnknownAsset || s.Bytes() != 0 {
		t.Errorf("the reader got %v, and the store has %d bytes", err, s.Bytes())
	}
}

func TestAFailedMakingIsNotRemembered(t *testing.T) {
	s, segment := open(t, 100*slice), newOrigin("segment", slice)
	for want, maker := range map[string]Maker{
		"away":      func(context.Context) ([]byte, error) { return nil, errAway },
		"an oddity": func(context.Context) ([]byte, error) { panic("an oddity") },
		"0 bytes":   func(context.Context) ([]byte, error) { return nil, nil },
	} {
		_, err := s.Made(t.Context(), segment.name, maker)
		testtool.WantError(t, err, want)
	}
	s.readMade(segment)
}
