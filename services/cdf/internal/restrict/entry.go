package restrict

import (
	"slices"
	"time"
)

// Play starts on a key frame, which is seldom where the viewer was allowed to go. These say what
// the difference would cross.

// Reenters reports whether starting early, at a key frame, would put a viewer back in or before a
// part that holds viewers up, when the position granted is past it.
func (p *Policy) Reenters(key, granted time.Duration) bool {
	return slices.ContainsFunc(p.parts, func(part part) bool { return part.holdsUp() && key < part.end && part.end <= granted })
}

// Skips reports whether starting late, at a key frame, would leave out some of such a part.
func (p *Policy) Skips(granted, key time.Duration) bool {
	return slices.ContainsFunc(p.parts, func(part part) bool { return part.holdsUp() && granted < part.end && part.start < key })
}

func (p part) holdsUp() bool {
	return p.GetNoFastForward() || p.GetNoSeekForward() || p.GetNoSeekBeyond()
}
