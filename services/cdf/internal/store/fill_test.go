package store

import (
	"context"
	"errors"
	"sync"
	"testing"

	"github.com/spancast/spancast/internal/testtool"
)

func TestACrowdCausesOneFetchOfEachSlice(t *testing.T) {
	s, film := open(t, 100*slice), newOrigin("film", 40*slice+1)
	var crowd sync.WaitGroup
	for i := range 12 {
		crowd.Go(func() {
			h := s.hold(film)
			defer h.Close()
			if err := readRange(t.Context(), h, film, i*3*slice+i, len(film.data)); err != nil {
				t.Error(err)
			}
		})
	}
	crowd.Wait()
	s.fills.Wait()
	film.wantSent(t, 41)
	s.wantHolding(film, All)
}

func TestAReaderFollowsAFillThatOutlivesItsStarter(t *testing.T) {
	s, film := open(t, 100*slice), newOrigin("film", 4*slice)
	film.gate = make(chan struct{})
	h := s.hold(film)
	defer h.Close()
	left, leave := context.WithCancel(t.Context())
	leave()
	if err := readRange(left, h, film, 0, 1); !errors.Is(err, context.Canceled) {
		t.Fatalf("the reader who left got %v", err)
	}
	film.gate <- struct{}{}
	testtool.Must(t, readRange(t.Context(), h, film, 0, slice))
	s.wantHolding(film, None)
	close(film.gate)
	s.read(film)
	film.wantSent(t, 4)
}

func TestABrokenFillKeepsWhatCameAndIsTriedAgain(t *testing.T) {
	s, film := open(t, 100*slice), newOrigin("film", 6*slice)
	film.failFrom.Store(2)
	h := s.hold(film)
	defer h.Close()
	if err := readRange(t.Context(), h, film, 0, len(film.data)); !errors.Is(err, errAway) {
		t.Fatalf("got %v", err)
	}
	s.fills.Wait()
	if s.wantHolding(film, Some); s.Bytes() != 2*slice || h.Complete() {
		t.Errorf("the store counts %d bytes", s.Bytes())
	}
	film.failFrom.Store(6)
	s.read(film)
	film.wantSent(t, 6)
}

func TestASliceThatArrivesWrongIsNeverServed(t *testing.T) {
	s := open(t, 100*slice)
	for want, source := range map[string]Source{
		"arrived damaged": func(_ context.Context, _, _ int64, take func([]byte, uint32) error) error {
			return take([]byte("abc"), 1)
		},
		"too few slices": func(context.Context, int64, int64, func([]byte, uint32) error) error { return nil },
	} {
		h := s.Item(Name{"film", want}, 3, source)
		_, err := h.Extent(t.Context(), 0, 3)
		testtool.WantError(t, err, want)
		h.Close()
	}
}

func TestARangeFetchesOnlyItsSlices(t *testing.T) {
	s, film := open(t, 100*slice), newOrigin("film", 30*slice)
	h := s.hold(film)
	defer h.Close()
	_, err := h.Extent(t.Context(), 8*slice-1, 8*slice+1)
	testtool.Must(t, err)
	s.fills.Wait()
	film.wantSent(t, 2)
	testtool.Must(t, h.Acquire(t.Context()))
	s.fills.Wait()
	film.wantSent(t, 28)
	s.wantHolding(film, All)
}
