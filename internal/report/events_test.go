package report

import (
	"context"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/sessionid"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	cuv1 "github.com/spancast/spancast/pkg/api/cu/v1"
)

func TestAWatcherGetsEachMatchingEventOnceAndInOrder(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		key, r := sessionid.NewKey(), NewReceiver(nil)
		mine := key.Mint(sessionid.Claims{}, "")
		event := func(number int64, session string) *commonv1.Event {
			time.Sleep(time.Millisecond)
			return &commonv1.Event{Source: "a", Number: number, SessionId: session, Time: timestamppb.Now()}
		}
		old := []*commonv1.Event{event(1, mine), event(2, ""), event(3, "")}
		r.Publish(old...)
		watches := []struct {
			filter    *cuv1.WatchEventsRequest
			want, got []int64
		}{
			{filter: &cuv1.WatchEventsRequest{}, want: []int64{0, 4, 5, 0}},
			{filter: &cuv1.WatchEventsRequest{SessionId: mine}, want: []int64{0, 1, 5, 0}},
			{filter: &cuv1.WatchEventsRequest{Since: old[2].GetTime()}, want: []int64{0, 3, 4, 5, 0}},
			{filter: &cuv1.WatchEventsRequest{Service: "other"}, want: []int64{0, 0}},
		}
		for i := range watches {
			w := &watches[i]
			go r.Watch(t.Context(), key, w.filter, func(e *commonv1.Event) error { //nolint:errcheck // it ends with the test
				w.got = append(w.got, e.GetNumber())
				return nil
			})
		}
		synctest.Wait()
		later := append(slices.Clone(old), event(4, ""), event(5, mine))
		r.Publish(later...)
		r.Publish(later...) // by another replica
		time.Sleep(heartbeat + time.Second)
		synctest.Wait()
		for _, w := range watches {
			if !slices.Equal(w.got, w.want) {
				t.Errorf("%v got %v, want %v", w.filter, w.got, w.want)
			}
		}
	})
}

func TestAWatcherThatFallsBehindIsToldSo(t *testing.T) {
	r := NewReceiver(nil)
	err := r.Watch(context.Background(), nil, &cuv1.WatchEventsRequest{}, func(*commonv1.Event) error {
		for n := range int64(KeptEvents + 1) {
			r.Publish(&commonv1.Event{Number: n + 1})
		}
		return nil
	})
	if fault.Of(err) != fault.Busy || len(r.events.ring) != KeptEvents {
		t.Errorf("got %v, with %d events kept", err, len(r.events.ring))
	}
}
