package ims

import (
	"maps"
	"slices"
	"sync"
	"time"

	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
)

// lookBack is the age of the oldest event that is acted on. Every watch starts that far back,
// since events come by many clocks and may be held up, and progress drops those that are known.
const lookBack = time.Hour

// mark is how far the events of one source have been acted on.
type mark struct {
	// Number and Time are of the latest that was begun.
	Number int64     `json:"number"`
	Time   time.Time `json:"time"`
	// Open is those that were begun and not finished.
	Open []int64 `json:"open,omitempty"`
}

// progress lets each event be acted on once, across watches and leaders. It is safe for concurrent use.
type progress struct {
	mu    sync.Mutex
	marks map[string]mark
	// inherited is what the last leader left open, and this one has not begun.
	inherited map[eventID]bool
	changed   bool
}

type eventID struct {
	source string
	number int64
}

func newProgress(marks map[string]mark) *progress {
	p := &progress{marks: map[string]mark{}, inherited: map[eventID]bool{}}
	for source, m := range marks {
		p.marks[source] = m
		for _, number := range m.Open {
			p.inherited[eventID{source, number}] = true
		}
	}
	return p
}

// begin reports whether e is still to be acted on, and takes it as begun.
func (p *progress) begin(e *commonv1.Event, now time.Time) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if id := (eventID{e.GetSource(), e.GetNumber()}); p.inherited[id] {
		delete(p.inherited, id)
		return true
	}
	m := p.marks[e.GetSource()]
	if e.GetNumber() <= m.Number || now.Sub(e.GetTime().AsTime()) > lookBack {
		return false
	}
	p.marks[e.GetSource()], p.changed = mark{e.GetNumber(), e.GetTime().AsTime(), append(slices.Clip(m.Open), e.GetNumber())}, true
	return true
}

func (p *progress) finish(e *commonv1.Event) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if m, known := p.marks[e.GetSource()]; known {
		m.Open = slices.DeleteFunc(slices.Clone(m.Open), func(number int64) bool { return number == e.GetNumber() })
		p.marks[e.GetSource()], p.changed = m, true
	}
}

// store gives put the marks, unless it has taken the same before. Sources that are long silent are forgotten.
func (p *progress) store(now time.Time, put func(map[string]mark) error) {
	p.mu.Lock()
	if !p.changed {
		p.mu.Unlock()
		return
	}
	maps.DeleteFunc(p.marks, func(_ string, m mark) bool { return now.Sub(m.Time) > 2*lookBack })
	marks := maps.Clone(p.marks)
	p.changed = false
	p.mu.Unlock()
	if put(marks) != nil {
		p.mu.Lock()
		defer p.mu.Unlock()
		p.changed = true
	}
}
