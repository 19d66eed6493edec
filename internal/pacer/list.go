package pacer

// link is a member of a circular list, or its head. Streams carry their own links, so scheduling
// allocates nothing, and a whole slot moves in one step.
type link struct {
	previous, next *link
	stream         *Stream // nil in a head
}

func (l *link) clear() { l.previous, l.next = l, l }

func (l *link) empty() bool { return l.next == l }

func (l *link) listed() bool { return l.next != nil }

// insertBefore puts l at the back of a list when at is the head.
func (l *link) insertBefore(at *link) {
	l.previous, l.next = at.previous, at
	l.previous.next, at.previous = l, l
}

func (l *link) remove() {
	if l.listed() {
		l.previous.next, l.next.previous = l.next, l.previous
		l.previous, l.next = nil, nil
	}
}

// take moves the members of another list to the back of this one.
func (l *link) take(other *link) {
	if other.empty() {
		return
	}
	first, last := other.next, other.previous
	first.previous, last.next = l.previous, l
	l.previous.next, l.previous = first, last
	other.clear()
}
