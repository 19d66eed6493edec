package flow

import (
	"maps"
	"slices"
	"strings"
	"time"
)

// Party is one end of a message.
type Party struct {
	// Role is as flows spell it. ID tells apart those of one role.
	Role, ID string
}

// Message is an arrow that was recorded.
type Message struct {
	From, To Party
	Response bool
	Text     string
	// Call names what a response answers, for a diff.
	Call string
	// Minor is set when a flow need not mention it.
	Minor bool
	// Clock names whoever gave it its Time.
	Clock string
	Time  time.Time
}

// Record is what happened.
type Record struct {
	// Messages of one clock and one time are in the order in which they happened.
	Messages []Message
	// Skew is how far clocks may differ. Messages of two clocks that are no further apart may have
	// happened in either order.
	Skew time.Duration
	// Bound has the participants that must be certain parties.
	Bound map[string]Party
}

// Result is the closest that a record comes to a flow.
type Result struct {
	flow     *Flow
	messages []Message
	skew     time.Duration
	bound    map[string]Party
	// at has each line's message, or none.
	at []int
	// faults has what is wrong with messages, by their index.
	faults  map[int]string
	missing []Line
}

const none = -1

// Match binds the participants of f to parties in every way that the record allows, and returns the
// one with the fewest differences.
func (f *Flow) Match(record Record) *Result {
	r := Result{flow: f, messages: slices.Clone(record.Messages), skew: record.Skew, bound: map[string]Party{}, at: slices.Repeat([]int{none}, len(f.Lines))}
	maps.Copy(r.bound, record.Bound)
	slices.SortStableFunc(r.messages, func(a, b Message) int { return a.Time.Compare(b.Time) })
	// Next lines choose first, so that a Later line cannot take their messages.
	var order []int
	for _, kind := range []Kind{Next, Later} {
		for i, l := range f.Lines {
			if l.Kind == kind {
				order = append(order, i)
			}
		}
	}
	return r.search(order, nil)
}

// search finds messages for the lines in order, and returns that result or best, whichever is better.
func (r Result) search(order []int, best *Result) *Result {
	if best != nil && len(r.missing) >= best.differences() {
		return best
	}
	if len(order) == 0 {
		if r.judge(); best == nil || r.differences() < best.differences() {
			return &r
		}
		return best
	}
	i, l := order[0], r.flow.Lines[order[0]]
	// Of equal messages the earliest leaves the most for other lines, so only it is tried.
	tried := map[[2]Party]bool{}
	for j, m := range r.messages {
		ends := [2]Party{m.From, m.To}
		if tried[ends] || !l.says(m) || slices.Contains(r.at, j) || r.tooEarly(j, i) {
			continue
		}
		next := r
		if next.bound = maps.Clone(r.bound); next.bind(l.From, m.From) && next.bind(l.To, m.To) {
			tried[ends], next.at = true, slices.Clone(r.at)
			next.at[i] = j
			best = next.search(order[1:], best)
		}
	}
	if len(tried) > 0 {
		return best
	}
	r.missing = append(slices.Clip(r.missing), l)
	return r.search(order[1:], best)
}

// says reports whether m has the line's text. A Never line also forbids texts that go on from its own.
func (l Line) says(m Message) bool {
	return l.Response == m.Response && (l.Text == m.Text || l.Text == Any || l.Kind == Never && strings.HasPrefix(m.Text, l.Text+" "))
}

// tooEarly reports whether a message surely came before that of a Next line above line.
func (r *Result) tooEarly(message, line int) bool {
	m := r.messages[message]
	for i, j := range r.at[:line] {
		if j > message && r.flow.Lines[i].Kind == Next && (r.messages[j].Clock == m.Clock || r.messages[j].Time.Sub(m.Time) > r.skew) {
			return true
		}
	}
	return false
}

func (r *Result) bind(name string, p Party) bool {
	if bound, ok := r.bound[name]; ok {
		return bound == p
	}
	if roleOf(name) != p.Role || r.nameOf(p) != "" {
		return false
	}
	r.bound[name] = p
	return true
}

func (r *Result) nameOf(p Party) string {
	for name, bound := range r.bound {
		if bound == p {
			return name
		}
	}
	return ""
}

// is reports whether a name covers p. One that is not bound covers its whole role or, if it has a
// number, those of the role that have no name.
func (r *Result) is(name string, p Party) bool {
	if bound, ok := r.bound[name]; ok {
		return bound == p
	}
	return name == Any || name == p.Role || roleOf(name) == p.Role && r.nameOf(p) == ""
}

// Covers reports whether m is such a message as l describes, whoever has the roles.
func (l Line) Covers(m Message) bool { return new(Result).covers(l, m) }

func (r *Result) covers(l Line, m Message) bool {
	return l.says(m) && r.is(l.From, m.From) && r.is(l.To, m.To)
}

func (r *Result) judge() {
	r.faults = map[int]string{}
	for j, m := range r.messages {
		allowed := m.Minor || slices.Contains(r.at, j)
		for i, l := range r.flow.Lines {
			switch {
			case !r.covers(l, m):
			case l.Kind == Never:
				r.faults[j] = "the flow says never"
			case l.Kind == Maybe, l.Kind == Later && !r.tooEarly(j, i):
				allowed = true
			}
		}
		if !allowed && r.faults[j] == "" {
			r.faults[j] = "not in the flow, or not here"
		}
	}
}

func (r *Result) differences() int { return len(r.missing) + len(r.faults) }

// OK reports whether the record is as the flow says.
func (r *Result) OK() bool { return r.differences() == 0 }

// Pending reports whether the only differences are lines whose messages may yet come.
func (r *Result) Pending() bool { return !r.OK() && len(r.faults) == 0 }
