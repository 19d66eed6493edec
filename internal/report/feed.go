package report

import (
	"google.golang.org/protobuf/proto"

	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
)

// pageBytes keeps a report far below gRPC's limit of 4 MiB.
const pageBytes = 256 << 10

// feed is what one receiver has yet to hear. It holds keys, not a queue of changes, so a fact that
// changes often costs a slow receiver no more than one that changes once.
type feed struct {
	kinds   Kind
	pending map[key]struct{} // guarded by the table's lock
	// nextEvent and joined are places in the event log, and are guarded likewise.
	nextEvent, joined int64
	ready             chan struct{}
}

// follow starts a feed with everything pending, which makes its first pages a snapshot.
func (t *Table) follow(kinds Kind) (f *feed, cancel func()) {
	f = &feed{kinds: kinds, pending: map[key]struct{}{}, ready: make(chan struct{}, 1)}
	t.mu.Lock()
	defer t.mu.Unlock()
	if kinds != Events {
		for k := range t.facts {
			f.add(k)
		}
	}
	if f.nextEvent, f.joined = t.events.first(), t.events.next; kinds&Events != 0 {
		f.wake()
	}
	t.feeds[f] = struct{}{}
	return f, func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		delete(t.feeds, f)
	}
}

func (t *Table) touch(k key) {
	for f := range t.feeds {
		f.add(k)
	}
}

func (f *feed) add(k key) {
	if f.kinds&k.kind != 0 {
		f.pending[k] = struct{}{}
		f.wake()
	}
}

func (f *feed) wake() {
	select {
	case f.ready <- struct{}{}:
	default:
	}
}

// page takes up to pageBytes of what is pending.
func (t *Table) page(f *feed) *commonv1.Report {
	t.mu.Lock()
	defer t.mu.Unlock()
	page, size := &commonv1.Report{}, 0
	for k := range f.pending {
		if size >= pageBytes {
			f.wake()
			return page
		}
		delete(f.pending, k)
		fact, holds := t.facts[k]
		if holds {
			page.Facts = append(page.Facts, fact)
		} else {
			fact = k.withdrawal()
			page.Withdrawn = append(page.Withdrawn, fact)
		}
		size += proto.Size(fact)
	}
	// A map never shrinks, and one that held a snapshot would be slow to walk for each change.
	f.pending = map[key]struct{}{}
	if f.kinds&Events != 0 {
		page.Events = t.events.take(f)
	}
	return page
}
