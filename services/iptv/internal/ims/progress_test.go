package ims

import (
	"errors"
	"testing"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"
	"pgregory.net/rapid"

	"github.com/spancast/spancast/internal/testtool"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
)

func TestEachEventIsFinishedOnceAcrossWatchesAndLeaders(t *testing.T) {
	now := time.Now()
	testtool.Property(t, func(t *rapid.T) {
		var events, open []*commonv1.Event
		finished := map[*commonv1.Event]int{}
		p, stored := newProgress(nil), map[string]mark{}
		watch := func(kept []*commonv1.Event) {
			for _, e := range kept {
				if p.begin(e, now) {
					open = append(open, e)
				}
			}
		}
		t.Repeat(map[string]func(*rapid.T){
			"happen": func(t *rapid.T) {
				source := rapid.SampledFrom([]string{"a", "b"}).Draw(t, "source")
				events = append(events, &commonv1.Event{Source: source, Number: int64(len(events) + 1), Time: timestamppb.New(now)})
			},
			"watch until a break": func(t *rapid.T) { watch(events[:rapid.IntRange(0, len(events)).Draw(t, "break")]) },
			"finish": func(*rapid.T) {
				if last := len(open) - 1; last >= 0 {
					p.finish(open[last])
					finished[open[last]]++
					open = open[:last]
				}
			},
			"fail to store": func(*rapid.T) { p.store(now, func(map[string]mark) error { return errors.New("etcd is away") }) },
			"hand over": func(*rapid.T) {
				p.store(now, func(marks map[string]mark) error { stored = marks; return nil })
				p, open = newProgress(stored), nil
			},
		})
		watch(events)
		for _, e := range open {
			finished[e]++
		}
		for _, e := range events {
			if finished[e] != 1 {
				t.Fatalf("event %d was finished %d times", e.GetNumber(), finished[e])
			}
		}
	})
}
