package sessions

import (
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
)

var drained = Ending{commonv1.Initiator_INITIATOR_CDF, "the CDF was drained"}

// SetDraining has the table refuse new sessions, or take them again.
func (t *Table) SetDraining(draining bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.draining == draining {
		return
	}
	t.draining = draining
	t.cfg.Observer.Loaded()
	for u := range t.streams {
		u.warned = false
	}
	for _, s := range t.byID {
		if draining && s.Asked.GetUpload() == nil && !s.carriable {
			t.cfg.Observer.Draining(s)
		}
	}
}

// Movable returns the sessions that can move with nothing breaking off, or with force of all that can move.
func (t *Table) Movable(force bool) (movable []*Session) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, s := range t.byID {
		if s.Asked.GetUpload() == nil && (force || s.users == 0 || s.users == 1 && s.carriable) {
			movable = append(movable, s)
		}
	}
	return movable
}

// Rooted is a stream that only its client can move.
type Rooted struct {
	*Session
	Live Live
}

// Unwarned returns the rooted streams that it has not returned before.
func (t *Table) Unwarned() (rooted []Rooted) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for u := range t.streams {
		if u.noted && !u.warned && u.live != nil && (u.newest != u || !u.carriable) {
			u.warned, rooted = true, append(rooted, Rooted{u.Session, u.live})
		}
	}
	return rooted
}

// EndStrays ends the streams that came without a session.
func (t *Table) EndStrays() {
	t.mu.Lock()
	defer t.mu.Unlock()
	for u := range t.streams {
		if u.ID == "" {
			t.end(u.Session, drained)
		}
	}
}

// Count returns how many sessions are open, and how many streams run, in a session or not.
func (t *Table) Count() (sessions, streams int) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return len(t.byID), len(t.streams)
}
