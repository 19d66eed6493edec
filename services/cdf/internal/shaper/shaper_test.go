package shaper

import (
	"context"
	"math"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/spancast/spancast/internal/admission"
	"github.com/spancast/spancast/internal/config"
)

const (
	mega = 1_000_000
	span = 20 * time.Second
)

// rates has each flow take all that it can, and returns what each got in Mbit/s.
func rates(flows ...*Flow) []float64 {
	ctx, cancel := context.WithTimeout(context.Background(), span)
	defer cancel()
	got := make([]float64, len(flows))
	var all sync.WaitGroup
	for _, f := range flows {
		defer f.Start()()
	}
	for i, f := range flows {
		all.Go(func() {
			for n, err := f.Take(ctx, 1<<30); err == nil; n, err = f.Take(ctx, 1<<30) {
				got[i] += float64(n) * 8 / mega / span.Seconds()
			}
		})
	}
	all.Wait()
	return got
}

func wantRates(t *testing.T, got []float64, want ...float64) {
	t.Helper()
	for i := range want {
		if math.Abs(got[i]/want[i]-1) > 0.05 {
			t.Fatalf("the rates are %.2f, want %.2f", got, want)
		}
	}
}

func TestShares(t *testing.T) {
	type demand = admission.Demand
	for name, c := range map[string]struct {
		capacity int64
		demands  []demand
		want     []float64
	}{
		"alone":                {100, []demand{{}}, []float64{100}},
		"by priority":          {73, []demand{{Priority: config.Low}, {}, {Priority: config.High}}, []float64{11, 21, 41}},
		"a limit with no link": {0, []demand{{Limit: 3 * mega}}, []float64{3}},
		"what a limit leaves":  {20, []demand{{Limit: 5 * mega}, {}}, []float64{5, 15}},
		"a full link":          {10, []demand{{Guarantee: 8 * mega}, {}, {Priority: config.High}}, []float64{8, 1, 1}},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				link := NewLink(admission.Capacity{BitRate: c.capacity * mega, Floor: mega})
				var flows []*Flow
				for _, d := range c.demands {
					flows = append(flows, link.NewFlow(d, 0))
				}
				wantRates(t, rates(flows...), c.want...)
			})
		})
	}
}

func TestACrowdTakesNothingFromAGuaranteeAndKeepsItsFloor(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		link := NewLink(admission.Capacity{BitRate: 100 * mega, Floor: mega})
		flows := []*Flow{link.NewFlow(admission.Demand{Guarantee: 30 * mega, Limit: 30 * mega}, 0)}
		for range 50 {
			flows = append(flows, link.NewFlow(admission.Demand{Priority: config.High}, 0))
		}
		got, total := rates(flows...), 0.0
		for _, rate := range got {
			if total += rate; rate < 0.99 {
				t.Errorf("a viewer got %.2f Mbit/s", rate)
			}
		}
		wantRates(t, []float64{got[0], total}, 30, 100)
	})
}

func TestConnectionsShareALimitAndOneFastStart(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		for _, link := range []admission.Capacity{{}, {BitRate: 6 * mega, Floor: mega}} {
			f := NewLink(link).NewFlow(admission.Demand{Limit: 2 * mega}, span/2)
			got := rates(f, f, f)
			wantRates(t, []float64{got[0] + got[1] + got[2]}, 3)
		}
	})
}

func TestAStreamHurriesOnlyOnSpareRate(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		link := NewLink(admission.Capacity{BitRate: 10 * mega})
		first, second := link.NewFlow(admission.Demand{Guarantee: 4 * mega}, 0), link.NewFlow(admission.Demand{Guarantee: 4 * mega}, 0)
		defer first.Start()()
		if !first.Hurry(time.Second) || first.Hurry(time.Second) {
			t.Error("an idle link must lend its spare rate, but not twice at once")
		}
		time.Sleep(time.Minute)
		defer second.Start()()
		if second.Hurry(time.Second) {
			t.Error("a stream took more than the link has left")
		}
	})
}
