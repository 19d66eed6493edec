package sessions

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"pgregory.net/rapid"

	"github.com/spancast/spancast/internal/admission"
	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/testtool"
	"github.com/spancast/spancast/internal/viewerpath"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	"github.com/spancast/spancast/services/cdf/internal/content"
	"github.com/spancast/spancast/services/cdf/internal/restrict"
)

const (
	streaming   = commonv1.DeliveryMode_DELIVERY_MODE_STREAMING
	downloading = commonv1.DeliveryMode_DELIVERY_MODE_DOWNLOAD
)

var titles = []*content.Title{{Key: asset.NewKey("", "a")}, {Key: asset.NewKey("", "b")}}

func newTable(places int64) *Table {
	return New(Config{Capacity: admission.Capacity{Sessions: places, BitRate: 100 * rate}, IdleTimeout: time.Hour, Observer: nobody{}})
}

const rate = 1_000_000

func terms(title *content.Title, mode commonv1.DeliveryMode) Terms {
	return Terms{Title: title, Mode: mode, Demand: admission.Demand{Guarantee: rate}}
}

type nobody struct{}

func (nobody) Opened(*Session)        {}
func (nobody) Ended(*Session, Ending) {}
func (nobody) Modified(*Session)      {}
func (nobody) Left(*Session)          {}
func (nobody) Draining(*Session)      {}

func (nobody) Progressed(*Session, restrict.Place, *commonv1.StreamState) {}
func (nobody) Loaded()                                                    {}

func use(table *Table, id string) (*Use, error) {
	s, err := table.Find(id)
	if err != nil {
		return nil, err
	}
	return table.Use(context.Background(), s)
}

func TestASessionTimesOutOnlyWhileUnused(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		table := newTable(1)
		testtool.Must(t, table.Open("s", terms(titles[0], downloading), State{}))
		u, err := use(table, "s")
		testtool.Must(t, err)
		time.Sleep(3 * time.Hour)
		u.Close()
		time.Sleep(time.Hour - time.Second)
		_, err = table.Find("s")
		testtool.Must(t, err)
		time.Sleep(2 * time.Second)
		if _, err := use(table, "s"); fault.Of(err) != fault.UnknownSession {
			t.Errorf("got %v", err)
		}
		testtool.Must(t, table.Open("next", terms(titles[0], downloading), State{}))
	})
}

func TestADrainingTableTakesNoMoreAndNamesWhatCanMove(t *testing.T) {
	table := newTable(10)
	for id, stream := range map[string]*commonv1.StreamState{"idle": nil, "direct": nil, "carriable": {}} {
		testtool.Must(t, table.Open(id, terms(titles[0], streaming), State{}))
		if s, _ := table.Find(id); id != "idle" {
			u, err := table.Use(t.Context(), s)
			testtool.Must(t, err)
			u.Note(restrict.Place{}, stream)
		}
	}
	table.SetDraining(true)
	testtool.WantError(t, table.Open("s", terms(titles[0], streaming), State{}), "shutting down")
	if some := table.Movable(false); len(some) != 2 || some[0].ID == "direct" || some[1].ID == "direct" || len(table.Movable(true)) != 3 {
		t.Errorf("%v can move", some)
	}
	table.SetDraining(false)
	testtool.Must(t, table.Open("s", terms(titles[0], streaming), State{}))
}

func TestNoHistoryLosesOrInventsAPlace(t *testing.T) {
	const places = 4
	id, title := rapid.SampledFrom([]string{"p", "q", "r"}), rapid.SampledFrom(titles)
	testtool.Property(t, func(t *rapid.T) {
		table := newTable(places)
		var uses []*Use
		keep := func(u *Use, err error) {
			if err == nil {
				uses = append(uses, u)
			} else if taken, _ := table.Load(); fault.Of(err) != fault.UnknownSession && taken.Sessions < places {
				t.Fatalf("with %+v taken: %v", taken, err)
			}
		}
		t.Repeat(map[string]func(*rapid.T){
			"open": func(t *rapid.T) {
				_ = table.Open(id.Draw(t, "id"), terms(title.Draw(t, "title"), rapid.SampledFrom([]commonv1.DeliveryMode{streaming, downloading}).Draw(t, "mode")), State{})
			},
			"use":    func(t *rapid.T) { keep(use(table, id.Draw(t, "id"))) },
			"stream": func(t *rapid.T) { keep(table.Stream(terms(title.Draw(t, "title"), streaming))) },
			"end":    func(t *rapid.T) { _ = table.End(id.Draw(t, "id"), Ending{}) },
			"modify": func(t *rapid.T) {
				changed := terms(title.Draw(t, "title"), streaming)
				changed.Asked = &commonv1.SessionTerms{Secure: rapid.Bool().Draw(t, "secure")}
				_, _ = table.Modify(id.Draw(t, "id"), changed, State{Epoch: rapid.Int64Range(1, 9).Draw(t, "epoch")}, false)
			},
			"release": func(t *rapid.T) {
				_ = table.Release(id.Draw(t, "id"), rapid.Int64Range(1, 9).Draw(t, "epoch"), &viewerpath.Moved{})
			},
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
					if u.Mode == streaming && u.Context().Err() == nil && (u.ID == "" || hasStream[u.Session]) {
						want++
					}
					hasStream[u.Session] = true
				}
				if taken, _ := table.Load(); taken != (admission.Load{Sessions: want, BitRate: want * rate}) || want > places {
					t.Fatalf("%+v is taken, want %d places", taken, want)
				}
			},
		})
	})
}

func TestARestrictedSessionHandsItsPositionToItsNextStream(t *testing.T) {
	table, restricted := newTable(1), terms(titles[0], streaming)
	restricted.Asked = &commonv1.SessionTerms{Restrictions: &commonv1.Restrictions{NoSeekBackward: true}}
	testtool.Must(t, table.Open("s", restricted, State{}))
	first, err := use(table, "s")
	testtool.Must(t, err)
	context.AfterFunc(first.Context(), func() {
		first.Policy.Position = time.Minute
		first.Close()
	})
	second, err := use(table, "s")
	if testtool.Must(t, err); second.Policy.Position != time.Minute || second.Context().Err() != nil {
		t.Errorf("the second stream starts at %v", second.Policy.Position)
	}
}
