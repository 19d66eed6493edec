package sessions

import (
	"context"
	"errors"

	"github.com/spancast/spancast/internal/admission"
	"github.com/spancast/spancast/internal/fault"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	"github.com/spancast/spancast/services/cdf/internal/restrict"
)

var (
	errChanged    = errors.New("the session was modified")
	errMoved      = errors.New("the session has moved to another CDF")
	errOverridden = fault.New(fault.Busy, "the session was changed meanwhile; try again")
)

// State is what a modification carries over (7.2.2.2).
type State struct {
	// Epoch counts the modifications.
	Epoch int64
	Place restrict.Place
}

// Latest returns the session's terms as the platform last gave them. Those of Terms are the same
// in all that bears on delivery.
func (s *Session) Latest() *commonv1.SessionTerms { return s.latest.Load() }

// State returns a session's state, with the place of its running stream.
func (t *Table) State(s *Session) State {
	t.mu.Lock()
	state, place := s.state, s.livePlace
	t.mu.Unlock()
	if place != nil {
		state.Place = place()
	}
	return state
}

// Modify gives a session new terms, at a later epoch. One that is not here yet is taken over,
// unless mustExist is set. A refusal leaves it as it was.
func (t *Table) Modify(id string, terms Terms, state State, mustExist bool) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	old := t.byID[id]
	switch {
	case old == nil && mustExist:
		return errUnknown
	case old != nil && old.state.Epoch >= state.Epoch:
		return errOverridden
	case old != nil && !t.draining && admission.SameDelivery(old.Asked, terms.Asked):
		old.state.Epoch = state.Epoch
		old.latest.Store(terms.Asked)
		t.cfg.Observer.Modified(old)
		return nil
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
		return err
	}
	if old != nil {
		t.remove(old, errChanged)
	}
	t.cfg.Observer.Modified(t.add(id, terms, state))
	return nil
}

// Release gives up a session that has moved, if its epoch is before the one given.
func (t *Table) Release(id string, beforeEpoch int64) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	s := t.byID[id]
	if s == nil || s.state.Epoch >= beforeEpoch {
		return errUnknown
	}
	t.remove(s, errMoved)
	t.cfg.Observer.Left(s)
	return nil
}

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
