package download

import (
	"slices"
	"testing"
	"time"
)

func nobody(Viewer) bool { return false }

func TestAnHourOfSegmentsMakesAFewSums(t *testing.T) {
	var tally Tally
	var sums []Delivery
	now := time.Unix(0, 0)
	for range 1800 {
		if now = now.Add(2 * time.Second); !tally.Add(Delivery{Bytes: 10}, true, now) {
			t.Fatal("a segment was reported by itself")
		}
		sums = append(sums, tally.Due(now, nobody)...)
	}
	sums = append(sums, tally.Due(now.Add(silence), nobody)...)
	var total int64
	for _, s := range sums {
		total += s.Bytes
	}
	if len(sums) != 12 || total != 18000 || len(tally.viewers) != 0 {
		t.Errorf("%d sums have %d bytes, and %d viewers are kept", len(sums), total, len(tally.viewers))
	}
}

func TestAFloodOfRangesIsSummed(t *testing.T) {
	var tally Tally
	now, flooder, other := time.Unix(0, 0), Viewer{Session: "a"}, Viewer{Session: "b"}
	for i := range singly {
		if tally.Add(Delivery{Viewer: flooder, Bytes: 1}, false, now) {
			t.Fatalf("answer %d was summed", i)
		}
	}
	for _, broken := range []string{"", "first", "second"} {
		tally.Add(Delivery{flooder, 5, broken}, false, now)
	}
	if tally.Add(Delivery{Viewer: other, Bytes: 1}, false, now) || tally.Due(now, nobody) != nil {
		t.Error("another viewer's answer was summed, or a sum came early")
	}
	if got := tally.Due(now, func(Viewer) bool { return true }); !slices.Equal(got, []Delivery{{flooder, 15, "first"}}) {
		t.Errorf("the sums are %v", got)
	}
}
