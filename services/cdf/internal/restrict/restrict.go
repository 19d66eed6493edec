// Package restrict is forced playout (TS 182 019 7.2.2.5, 7.3.1.3): where a viewer may go, and how
// fast. It does no I/O.
package restrict

import (
	"math"
	"time"

	"github.com/spancast/spancast/internal/fault"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
)

// nearby is how far from its position a client may be when it means to resume. Such a seek is not
// refused, but it does not move either, so that small steps cannot add up.
const nearby = time.Second

// flags is a whole film's Restrictions, or a RestrictedRange.
type flags interface {
	GetNoFastForward() bool
	GetNoSeekForward() bool
	GetNoSeekBeyond() bool
	GetNoSeekBackward() bool
}

type part struct {
	flags
	start, end time.Duration
	// seen is how far the part has been played from its start with no gap.
	seen time.Duration
}

// Policy is one session's restrictions, and how far its viewer has come. The zero value forbids
// nothing. It serves one stream.
type Policy struct {
	parts []part
	// Position is where the stream was when it last said so, or where it is to start.
	Position time.Duration
}

// Place is how far a viewer has come.
type Place struct {
	Position time.Duration
	// Seen has one entry for each restricted part. Without those, all before Position counts as seen.
	Seen []time.Duration
}

// Place returns what New takes to go on from here.
func (p *Policy) Place() Place {
	place := Place{Position: p.Position}
	for _, part := range p.parts {
		place.Seen = append(place.Seen, part.seen)
	}
	return place
}

// New returns the policy of r, which may be nil, for a viewer who has come to a place.
func New(r *commonv1.Restrictions, from Place) *Policy {
	p := &Policy{Position: from.Position}
	if r.GetNoFastForward() || r.GetNoSeekForward() || r.GetNoSeekBeyond() || r.GetNoSeekBackward() {
		p.parts = append(p.parts, part{flags: r, end: math.MaxInt64})
	}
	for _, given := range r.GetRanges() {
		start := given.GetStart().AsDuration()
		p.parts = append(p.parts, part{given, start, given.GetEnd().AsDuration(), start})
	}
	if len(from.Seen) != len(p.parts) {
		p.Played(0, from.Position)
		return p
	}
	for i, seen := range from.Seen {
		p.parts[i].seen = seen
	}
	return p
}

// Restricts reports whether anything is forbidden.
func (p *Policy) Restricts() bool { return len(p.parts) > 0 }

// Played notes that the viewer has been sent the film between two positions.
func (p *Policy) Played(from, to time.Duration) {
	for i := range p.parts {
		if part := &p.parts[i]; from <= part.seen {
			part.seen = max(part.seen, min(to, part.end))
		}
	}
}

// Seek returns how far a viewer may go towards a position. The standard has a forward seek refused,
// and the other two kinds limited.
func (p *Policy) Seek(from, to time.Duration) (time.Duration, error) {
	granted := to
	for _, part := range p.parts {
		switch {
		case to < from && part.GetNoSeekBackward() && to < part.end && from > part.start:
			granted = max(granted, min(part.end, from))
		case to > from && part.GetNoSeekBeyond() && part.seen < part.end && from < part.end:
			granted = min(granted, max(part.seen, from))
		}
	}
	for _, part := range p.parts {
		skips := granted > from && part.GetNoSeekForward() && from < part.end && granted > part.start
		if skips && granted-from > nearby {
			return from, fault.New(fault.Forbidden, "this part of the film cannot be skipped")
		} else if skips {
			return from, nil
		}
	}
	return granted, nil
}

// Until returns the position at which a scale must give way to normal speed, which may be from
// itself. It reports false where there is none.
func (p *Policy) Until(from time.Duration, scale float64) (until time.Duration, found bool) {
	for _, part := range p.parts {
		switch ahead, behind := max(part.start, from), min(part.end, from); {
		case scale > 1 && part.GetNoFastForward() && from < part.end && (!found || ahead < until):
			until, found = ahead, true
		case scale < 0 && part.GetNoSeekBackward() && from >= part.start && (!found || behind > until):
			until, found = behind, true
		}
	}
	return until, found
}
