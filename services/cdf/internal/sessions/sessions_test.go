package sessions

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"pgregory.net/rapid"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/testtool"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	"github.com/spancast/spancast/services/cdf/internal/content"
)

const (
	streaming   = commonv1.DeliveryMode_DELIVERY_MODE_STREAMING
	downloading = commonv1.DeliveryMode_DELIVERY_MODE_DOWNLOAD
)

var titles = []*content.Title{{Key: asset.NewKey("", "a")}, {Key: asset.NewKey("", "b")}}

func newTable(places int64) *Table {
	return New(Config{Max: places, IdleTimeout: time.Hour, Changed: func(string, bool) {}})
}

func use(table *Table, id string) (Use, error) {
	s, err := table.Find(id)
	if err != nil {
		return Use{}, err
	}
	return table.Use(s)
}

func TestASessionTimesOutOnlyWhileUnused(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		table := newTable(1)
		testtool.Must(t, table.Open("s", titles[0], downloading))
		u, err := use(table, "s")
		testtool.Must(t, err)
		time.Sleep(3 * time.Hour)
		u.Close()
		time.Sleep(time.Hour - time.Second)
		testtool.Must(t, u.Context().Err())
		time.Sleep(2 * time.Second)
		if _, err := use(table, "s"); fault.Of(err) != fault.UnknownSession {
			t.Errorf("got %v", err)
		}
		testtool.Must(t, table.Open("next", titles[0], downloading))
	})
}

func TestDrainWaitsForStreamsAndTakesNoMore(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		table, began := newTable(10), time.Now()
		u, err := table.Stream(titles[0])
		testtool.Must(t, err)
		time.AfterFunc(time.Minute, u.Close)
		table.Drain(context.Background())
		if waited := time.Since(began); waited != time.Minute {
			t.Errorf("the drain took %v", waited)
		}
		testtool.WantError(t, table.Open("s", titles[0], streaming), "shutting down")
	})
}

func TestNoHistoryLosesOrInventsAPlace(t *testing.T) {
	const places = 4
	id, title := rapid.SampledFrom([]string{"p", "q", "r"}), rapid.SampledFrom(titles)
	testtool.Property(t, func(t *rapid.T) {
		table := newTable(places)
		var uses []Use
		keep := func(u Use, err error) {
			if err == nil {
				uses = append(uses, u)
			} else if taken, _ := table.Load(); fault.Of(err) != fault.UnknownSession && taken < places {
				t.Fatalf("with %d places taken: %v", taken, err)
			}
		}
		t.Repeat(map[string]func(*rapid.T){
			"open": func(t *rapid.T) {
				_ = table.Open(id.Draw(t, "id"), title.Draw(t, "title"), rapid.SampledFrom([]commonv1.DeliveryMode{streaming, downloading}).Draw(t, "mode"))
			},
			"use":    func(t *rapid.T) { keep(use(table, id.Draw(t, "id"))) },
			"stream": func(t *rapid.T) { keep(table.Stream(title.Draw(t, "title"))) },
			"end":    func(t *rapid.T) { table.End(id.Draw(t, "id")) },
			"remove": func(t *rapid.T) { table.EndAsset(title.Draw(t, "title").Key) },
			"close": func(*rapid.T) {
				if len(uses) > 0 {
					uses[0].Close()
					uses = uses[1:]
				}
			},
			"": func(t *rapid.T) {
				want, hasStream := int64(len(table.byID)), map[*Session]bool{}
				for _, u := range uses {
					if u.Mode == streaming && u.Context().Err() == nil && (u.id == "" || hasStream[u.Session]) {
						want++
					}
					hasStream[u.Session] = true
				}
				if taken, _ := table.Load(); taken != want || taken > places {
					t.Fatalf("%d places are taken, want %d", taken, want)
				}
			},
		})
	})
}
