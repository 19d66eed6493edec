package report

import (
	"context"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/sessionid"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
)

const (
	// KeptEvents is how many of the latest events a node keeps.
	KeptEvents = 1 << 16
	// eventsInPage keeps the events of a page under 1 MiB.
	eventsInPage = 512
	// heartbeat keeps proxies from closing a quiet watch.
	heartbeat = 15 * time.Second
)

// eventLog is a ring of events. Its places count from zero and never wrap.
type eventLog struct {
	ring []*commonv1.Event
	next int64
	// latest has the last number from each run of a node. The same event can come by several
	// replicas, and again in each snapshot.
	latest map[string]int64
}

func (l *eventLog) first() int64 { return l.next - int64(len(l.ring)) }

func (l *eventLog) add(e *commonv1.Event) {
	if e.GetNumber() <= l.latest[e.GetSource()] {
		return
	}
	l.latest[e.GetSource()] = e.GetNumber()
	if len(l.ring) < KeptEvents {
		l.ring = append(l.ring, e)
	} else {
		l.ring[l.next%KeptEvents] = e
	}
	l.next++
}

// take returns a feed's next events. It passes over those that have left the ring.
func (l *eventLog) take(f *feed) (events []*commonv1.Event) {
	for f.nextEvent = max(f.nextEvent, l.first()); f.nextEvent < l.next && len(events) < eventsInPage; f.nextEvent++ {
		events = append(events, l.ring[f.nextEvent%KeptEvents])
	}
	if f.nextEvent < l.next {
		f.wake()
	}
	return events
}

// Publish adds the events that the table has not seen. Those of one source must come in order.
func (t *Table) Publish(events ...*commonv1.Event) {
	if len(events) == 0 {
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, e := range events {
		t.events.add(e)
	}
	t.announceEvents()
}

// Emit numbers an event of this node's own, and adds it.
func (t *Table) Emit(e *commonv1.Event) {
	t.mu.Lock()
	defer t.mu.Unlock()
	e.Source, e.Number, e.Time = t.source, t.events.latest[t.source]+1, timestamppb.Now()
	t.events.add(e)
	t.announceEvents()
}

func (t *Table) announceEvents() {
	for f := range t.feeds {
		if f.kinds&Events != 0 {
			f.wake()
		}
	}
}

// Filter is a request to watch events, over Cu or Ct.
type Filter interface {
	GetSessionId() string
	GetService() string
	GetSince() *timestamppb.Timestamp
}

func matches(f Filter, e *commonv1.Event) bool {
	return (f.GetSessionId() == "" || f.GetSessionId() == e.GetSessionId()) &&
		(f.GetService() == "" || f.GetService() == e.GetAsset().GetService()) &&
		!e.GetTime().AsTime().Before(f.GetSince().AsTime())
}

// Watch sends the events that match a filter until ctx ends or the node leaves. It sends nil
// first, and after each silence.
func (r *Receiver) Watch(ctx context.Context, key sessionid.Key, filter Filter, send func(*commonv1.Event) error) error {
	if partner, id := sessionid.CutPartner(filter.GetSessionId()); id != "" && partner == "" {
		if _, err := key.Check(id); err != nil {
			return err
		}
	}
	f, unfollow := r.follow(Events)
	defer unfollow()
	if filter.GetSessionId() == "" && filter.GetSince() == nil {
		r.skipKept(f)
	}
	silence := time.NewTimer(heartbeat)
	for due := []*commonv1.Event{nil}; ; {
		for _, e := range due {
			if e != nil && !matches(filter, e) {
				continue
			}
			if err := send(e); err != nil {
				return fault.New(fault.Cancelled, "send an event: %w", err)
			}
			silence.Reset(heartbeat)
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-r.leaving:
			return fault.New(fault.Unavailable, "this node is shutting down; watch again, with since")
		case <-silence.C:
			due = []*commonv1.Event{nil}
		case <-f.ready:
			var lost bool
			if due, lost = r.nextEvents(f); lost {
				return fault.New(fault.Busy, "the watcher fell more than %d events behind; watch again, with since", KeptEvents)
			}
		}
	}
}

func (t *Table) skipKept(f *feed) {
	t.mu.Lock()
	defer t.mu.Unlock()
	f.nextEvent = f.joined
}

// nextEvents also reports whether any event since the feed began has been passed over.
func (t *Table) nextEvents(f *feed) (events []*commonv1.Event, lost bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	lost = max(f.nextEvent, f.joined) < t.events.first()
	return t.events.take(f), lost
}
