package sessions

import (
	"context"

	"github.com/spancast/spancast/internal/admission"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	"github.com/spancast/spancast/services/cdf/internal/restrict"
	"github.com/spancast/spancast/services/cdf/internal/shaper"
)

// Use is one download or stream. It keeps its session from timing out.
type Use struct {
	*Session
	// Flow is its share of the CDF's bit rate. It is nil for a download that never has to wait.
	Flow *shaper.Flow
	// Policy is a stream's alone until Close.
	Policy *restrict.Policy

	table    *Table
	ctx      context.Context
	cancel   context.CancelCauseFunc
	stopFlow func()
	closed   chan struct{}
	// These are guarded by the table's lock. noted is set once it is known whether the stream is carriable.
	live          Live
	noted, warned bool
}

// Live is a running stream, as streamer.Live has it.
type Live interface {
	Snapshot() (restrict.Place, *commonv1.StreamState)
	Redirect(location string)
}

// Context ends with the session, or when another stream takes a restricted one over.
func (u *Use) Context() context.Context { return u.ctx }

func (s *Session) streaming() bool { return s.Mode == commonv1.DeliveryMode_DELIVERY_MODE_STREAMING }

// Use starts a download or a stream, as the session's mode says. A restricted session has one
// position, so its new stream ends the old one, and waits for that until ctx ends.
func (t *Table) Use(ctx context.Context, s *Session) (*Use, error) {
	for {
		use, rival, err := t.tryUse(s)
		if rival == nil {
			return use, err
		}
		rival.cancel(errReplaced)
		select {
		case <-rival.closed:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

func (t *Table) tryUse(s *Session) (use, rival *Use, err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	switch {
	case s.ctx.Err() != nil:
		return nil, nil, errUnknown
	case s.sole != nil:
		return nil, s.sole, nil
	case s.streams > 0:
		if err := t.takePlace(s.Demand); err != nil {
			return nil, nil, err
		}
	}
	return t.use(s), nil, nil
}

// Stream starts a stream for a viewer who came without a session.
func (t *Table) Stream(terms Terms) (*Use, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if err := t.takePlace(terms.Demand); err != nil {
		return nil, err
	}
	return t.use(t.add("", terms, State{})), nil
}

func (t *Table) use(s *Session) *Use {
	u := &Use{Session: s, Flow: s.flow, table: t, closed: make(chan struct{})}
	u.ctx, u.cancel = context.WithCancelCause(s.ctx)
	if s.users++; s.streaming() {
		s.streams++
		t.streams[u], u.noted = struct{}{}, s.ID == ""
		u.Flow, u.Policy = t.newFlow(s.Terms), restrict.New(s.Asked.GetRestrictions(), s.state.Place)
		if u.Policy.Restricts() {
			s.sole = u
		} else if !s.resumes {
			u.Policy.Position = 0
		}
		s.newest, s.carriable, s.resumes = u, false, false
	}
	if u.stopFlow = u.Flow.Start(); !s.streaming() && !t.link.Shapes(s.Demand) {
		u.Flow = nil
	}
	return u
}

// Follow takes the running stream.
func (u *Use) Follow(live Live) {
	u.table.mu.Lock()
	defer u.table.mu.Unlock()
	u.live = live
}

// Note takes the stream's progress.
func (u *Use) Note(place restrict.Place, stream *commonv1.StreamState) {
	u.table.mu.Lock()
	defer u.table.mu.Unlock()
	if u.noted = true; u.newest == u {
		u.note(place, stream)
	}
}

func (u *Use) note(place restrict.Place, stream *commonv1.StreamState) {
	if u.state.Place, u.carriable = place, stream != nil; u.ID != "" && u.Session.ctx.Err() == nil {
		u.table.cfg.Observer.Progressed(u.Session, place, stream)
	}
}

// KeepPlace has the session's next stream go on from where this one is, since its viewer may have to set up again.
func (u *Use) KeepPlace() {
	u.table.mu.Lock()
	defer u.table.mu.Unlock()
	u.resumes = true
}

// Close ends the use. It must be called once.
func (u *Use) Close() {
	t, s := u.table, u.Session
	t.mu.Lock()
	defer t.mu.Unlock()
	defer close(u.closed)
	u.cancel(nil)
	u.stopFlow()
	if s.sole = nil; s.newest == u {
		u.note(u.Policy.Place(), nil)
		s.newest = nil
	}
	if s.users--; s.streaming() {
		s.streams--
		delete(t.streams, u)
	}
	switch {
	case s.ctx.Err() != nil:
	case s.ID == "":
		t.end(s, Ending{})
	case s.streams > 0:
		t.addPlaces(-1, s.Demand)
	case s.users == 0:
		t.restartIdleTime(s)
	}
}

// Download admits one HTTP request that came without a session. It takes bit rate until done is
// called, but no place. Both results are nil where nothing is limited.
func (t *Table) Download(terms Terms) (flow *shaper.Flow, done func(), err error) {
	if !t.link.Shapes(terms.Demand) {
		return nil, nil, nil
	}
	more := admission.Load{BitRate: t.cfg.Capacity.Promise(terms.Demand)}
	t.mu.Lock()
	defer t.mu.Unlock()
	if err := t.cfg.Capacity.Admit(t.taken, more, terms.Demand.Priority); err != nil {
		return nil, nil, err
	}
	t.taken.BitRate += more.BitRate
	flow = t.newFlow(terms)
	stop := flow.Start()
	return flow, func() {
		stop()
		t.mu.Lock()
		defer t.mu.Unlock()
		t.taken.BitRate -= more.BitRate
	}, nil
}
