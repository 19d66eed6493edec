package store

import (
	"context"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"pgregory.net/rapid"

	"github.com/spancast/spancast/internal/testtool"
)

func TestEvictionSparesWhatIsHeldAndWhatWasReadAgain(t *testing.T) {
	s := open(t, 4*slice)
	var films []*origin
	for i := range 6 {
		films = append(films, newOrigin(fmt.Sprint(i), slice))
	}
	held := s.hold(films[0])
	defer held.Close()
	for _, i := range []int{0, 1, 2, 3, 4, 2, 5} {
		s.read(films[i])
	}
	for i, want := range []Holding{All, None, All, None, All, All} {
		s.wantHolding(films[i], want)
	}
}

func TestWhatCannotBeKeptPassesThrough(t *testing.T) {
	s, small, other, large := open(t, 2*slice), newOrigin("small", 2*slice), newOrigin("other", slice), newOrigin("large", 3*slice)
	s.read(small)
	s.read(large)
	held := s.hold(small)
	defer held.Close()
	s.read(other)
	if s.wantHolding(small, All); s.Stats.PassedBytes.Load() != 4*slice || s.Problem() != nil {
		t.Errorf("%d bytes passed through, and the problem is %v", s.Stats.PassedBytes.Load(), s.Problem())
	}
}

func TestADiskThatTakesNoWritesStopsNoDelivery(t *testing.T) {
	s, hit, miss := open(t, 100*slice), newOrigin("hit", slice), newOrigin("miss", 2*slice)
	s.read(hit)
	testtool.Must(t, os.MkdirAll(s.path(idOf(miss.name)), 0o700)) // a folder where its file would go
	s.read(miss)
	s.read(hit)
	hit.wantSent(t, 1)
	s.wantHolding(miss, None)
	testtool.WantError(t, s.Problem(), "misses pass through")
}

func TestDropTakesOneGroupAndLetsItsReadersFinish(t *testing.T) {
	s, film, index, other := open(t, 100*slice), newOrigin("film", 2*slice), newOrigin("film", 10), newOrigin("other", slice)
	index.name.Item = "index"
	s.read(index)
	s.restart(func() {}) // so that one item of the group is not open
	s.read(film)
	s.read(other)
	h := s.hold(film)
	testtool.Must(t, s.Drop("film"))
	testtool.Must(t, readRange(t.Context(), h, film, 0, len(film.data)))
	h.Close()
	for range 2 {
		s.wantHolding(film, None)
		s.wantHolding(index, None)
		if s.wantHolding(other, All); s.Bytes() != slice {
			t.Errorf("the store counts %d bytes", s.Bytes())
		}
		s.restart(func() {})
	}
}

// bytesOnDisk allows each file a few blocks more than its data, for the file system's own use.
func bytesOnDisk(t testtool.T, dir string) (total int64) {
	testtool.Must(t, filepath.Walk(dir, func(_ string, info fs.FileInfo, err error) error {
		if err == nil && !info.IsDir() {
			stat, _ := info.Sys().(*syscall.Stat_t)
			total += stat.Blocks*512 - 2*block
		}
		return err
	}))
	return total
}

func TestAnyHistoryGivesTheRightBytesWithinTheSize(t *testing.T) {
	const size = 6 * slice
	films := []*origin{newOrigin("a", 1), newOrigin("b", slice), newOrigin("c", 2*slice+1), newOrigin("d", 4*slice-1), newOrigin("e", size+1)}
	dir := t.TempDir()
	testtool.Property(t, func(t *rapid.T) {
		testtool.Must(t, os.RemoveAll(dir))
		s := openIn(t, dir, size)
		defer func() { testtool.Must(t, s.Close()) }()
		for range 8 {
			film := rapid.SampledFrom(films).Draw(t, "film")
			switch rapid.IntRange(0, 7).Draw(t, "step") {
			case 6:
				testtool.Must(t, s.Drop(film.name.Group))
			case 7:
				s.restart(func() {})
			default:
				h, back := s.hold(film), rapid.IntRange(1, len(film.data)).Draw(t, "bytes from the end")
				err := readRange(context.Background(), h, film, len(film.data)-back, len(film.data))
				h.Close()
				testtool.Must(t, err)
			}
			if s.fills.Wait(); s.Bytes() > size || bytesOnDisk(t, s.itemsDir()) > s.Bytes() {
				t.Fatalf("the store counts %d bytes and takes %d", s.Bytes(), bytesOnDisk(t, s.itemsDir()))
			}
		}
	})
}
