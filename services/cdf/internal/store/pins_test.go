package store

import (
	"bytes"
	"errors"
	"fmt"
	"testing"

	"github.com/spancast/spancast/internal/testtool"
)

func TestAPinOutlastsEvictionAndARestart(t *testing.T) {
	s, kept := open(t, 4*slice), newOrigin("kept", 2*slice)
	pinOf := func(o *origin) Pin {
		return Pin{Name: Name{o.name.Group, "version"}, Sizes: map[string]int64{o.name.Item: int64(len(o.data))}}
	}
	crowd := func(prefix string) {
		for i := range 6 {
			s.read(newOrigin(fmt.Sprint(prefix, i), slice))
		}
	}
	_, err := s.Pin(pinOf(kept))
	testtool.Must(t, err)
	_, err = s.Pin(pinOf(newOrigin("one too many", 2*slice)))
	testtool.WantError(t, err, "80% of the store")
	s.read(kept)
	s.restart(func() {})
	crowd("a")
	s.wantHolding(kept, All)

	s.Unpin(pinOf(kept).Name)
	s.restart(func() {})
	crowd("b")
	s.wantHolding(kept, None)
}

func TestAStoredItemLendsOnlyWhatItHas(t *testing.T) {
	s, film := open(t, 100*slice), newOrigin("film", 2*slice)
	h := s.hold(film)
	_, err := h.Extent(t.Context(), 0, 1)
	h.Close()
	testtool.Must(t, err)
	s.fills.Wait()
	s.restart(func() {})

	h = s.Stored(film.name)
	defer h.Close()
	if data, _, err := h.Slice(t.Context(), 0); err != nil || !bytes.Equal(data, film.data[:slice]) {
		t.Errorf("the first slice came with %d bytes and the error %v", len(data), err)
	}
	if _, _, err := h.Slice(t.Context(), 1); !errors.Is(err, ErrAbsent) {
		t.Errorf("the slice that was never fetched gave %v", err)
	}
	film.wantSent(t, 1)
}
