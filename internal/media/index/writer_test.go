package index_test

import (
	"errors"
	"os"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/spancast/spancast/internal/media/index"
	"github.com/spancast/spancast/internal/media/internal/filmtest"
)

func allKeys(n int) filmtest.Film {
	film := filmtest.Film{Film: sample.Film}
	for i := range int64(n) {
		at := time.Duration(i) * ms
		film.Units = append(film.Units, index.Unit{Time: at, Shown: at, Offset: i, Size: 1, Key: true})
		film.Keys = append(film.Keys, index.Key{Unit: i, Shown: at, Offset: i, Size: 1})
		film.Runs = append(film.Runs, index.Run{Track: int(i / 2500), Time: at % (2500 * ms), Earliest: at, Until: at + ms, Frames: 1, Bytes: 1, FirstBytes: 1, To: 1})
	}
	return film
}

func TestLongTablesLeaveNoFileBehind(t *testing.T) {
	dir, want := t.TempDir(), allKeys(5000)
	if got := filmtest.Load(t, write(t, want, dir)); !reflect.DeepEqual(got, want) {
		t.Errorf("%d keys were read back, and differ from the %d written", len(got.Keys), len(want.Keys))
	}
	if left, err := os.ReadDir(dir); len(left) > 0 || err != nil {
		t.Errorf("left behind: %v, %v", left, err)
	}
}

type nowhere struct{}

func (nowhere) WriteAt(b []byte, _ int64) (int, error) { return len(b), nil }

func TestWriterMemoryStaysFlat(t *testing.T) {
	w := index.NewWriter(nowhere{}, t.TempDir())
	defer w.Close()
	var due time.Duration
	// The unmeasured first run makes the temporary file.
	allocations := testing.AllocsPerRun(3, func() {
		for range 10_000 {
			due += ms
			if err := errors.Join(w.Add(index.Unit{Time: due, Shown: due, Size: 1}), w.MarkKey(index.Key{}), w.AddRun(sample.Runs[0])); err != nil {
				t.Fatal(err)
			}
		}
	})
	if allocations > 0 {
		t.Errorf("10,000 units take %v allocations", allocations)
	}
}

func TestAKeyThatIsShownOutOfOrderIsDropped(t *testing.T) {
	film := allKeys(3)
	film.Units[0].Shown = film.Units[1].Shown
	if keys := filmtest.Load(t, write(t, film, "")).Keys; len(keys) != 2 || keys[1].Unit != 2 {
		t.Errorf("the keys are %+v", keys)
	}
}

func TestWriterTellsLimitsFromMistakes(t *testing.T) {
	for name, c := range map[string]struct {
		unit  index.Unit
		limit bool
	}{
		"too late":      {index.Unit{Time: index.MaxTime + 1, Shown: index.MaxTime, Size: 1}, true},
		"too long":      {index.Unit{Duration: index.MaxSpan + 1, Size: 1}, true},
		"shown early":   {index.Unit{Shown: -index.MaxSpan - 1, Size: 1}, true},
		"too large":     {index.Unit{Size: index.MaxUnitSize + 1}, true},
		"too far":       {index.Unit{Offset: index.MaxOffset, Size: 1}, true},
		"back in time":  {index.Unit{Time: -1, Size: 1}, false},
		"empty":         {index.Unit{}, false},
		"no such track": {index.Unit{Size: 1, Track: index.MaxTracks}, false},
	} {
		err := index.NewWriter(nowhere{}, "").Add(c.unit)
		if _, limit := errors.AsType[*index.LimitError](err); err == nil || limit != c.limit {
			t.Errorf("%s: the error is %#v", name, err)
		}
	}
	wordy := sample.Film
	wordy.Notes = []string{strings.Repeat("a", 1<<20)}
	_, err := index.NewWriter(nowhere{}, "").Finish(wordy)
	if _, limit := errors.AsType[*index.LimitError](err); !limit {
		t.Errorf("a description of 1 MiB gives the error %#v", err)
	}
}
