package sessions

import (
	"context"
	"errors"

	"github.com/spancast/spancast/internal/admission"
	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/viewerpath"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	"github.com/spancast/spancast/services/cdf/internal/restrict"
)

var (
	errChanged    = errors.New("the session was modified")
	errOverridden = fault.New(fault.Busy, "the session was changed meanwhile; try again")
)

// State is what a modification carries over (7.2.2.2).
type State struct {
	// Epoch counts the modifications.
	Epoch int64
	// TakenOver says that a CDF which had the session before, or may have, has not let go of it.
	TakenOver bool
	Place     restrict.Place
}

// Latest returns the session's terms as the platform last gave them. Those of Terms are the same
// in all that bears on delivery.
func (s *Session) Latest() *commonv1.SessionTerms { return s.latest.Load() }

// Claim returns the session's epoch, and whether it was taken over. It is for an Observer.
func (s *Session) Claim() (epoch int64, takenOver bool) { return s.state.Epoch, s.state.TakenOver }

// State returns a session's state, with the place of its running stream, and that stream if it can be carried on.
func (t *Table) State(s *Session) (state State, stream *commonv1.StreamState) {
	t.mu.Lock()
	state = s.state
	var live Live
	if s.newest != nil {
		live = s.newest.live
	}
	t.mu.Unlock()
	if live != nil {
		state.Place, stream = live.Snapshot()
	}
	return state, stream
}

// Modify gives a session new terms, at a later epoch. One that is not here yet is taken over,
// unless mustExist is set. A refusal leaves it as it was. It returns the session if that starts
// afresh, and nil if what was running goes on.
func (t *Table) Modify(id string, terms Terms, state State, mustExist bool) (*Session, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	old := t.byID[id]
	switch {
	case old == nil && mustExist:
		return nil, errUnknown
	case old != nil && old.state.Epoch >= state.Epoch:
		return nil, errOverridden
	case old != nil && !t.draining && admission.SameDelivery(old.Asked, terms.Asked):
		old.state.Epoch = state.Epoch
		old.latest.Store(terms.Asked)
		t.cfg.Observer.Modified(old)
		return nil, nil
	}
	var held int
	if old != nil {
		held = max(old.streams, 1)
		t.addPlaces(-held, old.Demand)
	}
	err := t.takePlace(terms.Demand)
	if old != nil {
		t.addPlaces(held, old.Demand)
	}
	if err != nil {
		return nil, err
	}
	if old != nil {
		t.remove(old, errChanged)
	}
	s := t.add(id, terms, state)
	t.cfg.Observer.Modified(s)
	t.cfg.Observer.Progressed(s, state.Place, nil)
	return s, nil
}

// Release gives up a session that has moved, if its epoch is before the one given.
func (t *Table) Release(id string, beforeEpoch int64, to *viewerpath.Moved) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	s := t.byID[id]
	if s == nil || s.state.Epoch >= beforeEpoch {
		return errUnknown
	}
	_, _ = t.moved.Set(id, to)
	t.remove(s, to)
	t.cfg.Observer.Left(s)
	return nil
}

// Context ends when the session ends, moves or is replaced by a modification.
func (s *Session) Context() context.Context { return s.ctx }

// AfterEnd has f called once a session has ended or left. A modification is no end.
func (t *Table) AfterEnd(s *Session, f func()) {
	context.AfterFunc(s.ctx, func() {
		if modified, err := t.Find(s.ID); err == nil {
			t.AfterEnd(modified, f)
		} else {
			f()
		}
	})
}
