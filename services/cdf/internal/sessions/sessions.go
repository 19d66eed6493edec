// Package sessions is a CDF's table of delivery sessions, and its limits on them.
package sessions

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/maypok86/otter/v2"

	"github.com/spancast/spancast/internal/admission"
	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/config"
	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/viewerpath"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	nodev1 "github.com/spancast/spancast/pkg/api/node/v1"
	"github.com/spancast/spancast/services/cdf/internal/content"
	"github.com/spancast/spancast/services/cdf/internal/restrict"
	"github.com/spancast/spancast/services/cdf/internal/shaper"
)

// maxMoved is how many sessions that have left a CDF it redirects the viewers of.
const maxMoved = 100_000

// Config is a table's settings.
type Config struct {
	// Capacity counts places and bit rate. A session takes a place, and so does each stream beyond
	// its first and each stream without a session.
	Capacity admission.Capacity
	// IdleTimeout ends a session that nobody uses.
	IdleTimeout time.Duration
	Observer    Observer
}

// Observer hears of changes. It must not call the table.
type Observer interface {
	Opened(s *Session)
	// Modified also hears of a session that has come from another CDF, and Left of one that has gone to another.
	Modified(s *Session)
	Left(s *Session)
	// Draining hears of each session whose URL will change when it moves.
	Draining(s *Session)
	// Progressed hears how far a viewer has come. stream is nil unless another CDF could carry it on.
	Progressed(s *Session, place restrict.Place, stream *commonv1.StreamState)
	Ended(s *Session, why Ending)
	// Loaded follows any change in the places taken.
	Loaded()
}

// Table is safe for concurrent use.
type Table struct {
	cfg  Config
	link *shaper.Link

	mu       sync.Mutex
	byID     map[string]*Session
	byAsset  map[asset.Key]map[*Session]struct{}
	taken    admission.Load
	streams  map[*Use]struct{}
	draining bool
	// moved has the sessions that have left lately.
	moved *otter.Cache[string, *viewerpath.Moved]
}

// Terms say what a viewer may have.
type Terms struct {
	Title *content.Title
	Mode  commonv1.DeliveryMode
	// QoS is the service's. Demand has the session's own settings applied to it.
	QoS    config.QoS
	Demand admission.Demand
	// Asked is what the IPTV platform asked for, and is nil for a viewer who came without a session.
	Asked *commonv1.SessionTerms
}

// Session is a viewer's right to one title, in one mode.
type Session struct {
	Terms
	// ID is empty for a stream that came without a session.
	ID string

	// RelayedBy is the CCF that last passed the viewer's RTSP on.
	RelayedBy atomic.Pointer[nodev1.Member]

	ctx    context.Context
	cancel context.CancelCauseFunc
	flow   *shaper.Flow
	latest atomic.Pointer[commonv1.SessionTerms]
	// These are guarded by the table's lock.
	users, streams int
	sole           *Use // the stream of a restricted session
	newest         *Use
	state          State
	// carriable says that another CDF could carry newest on.
	carriable bool
	// resumes says that the next stream starts at the place in state, even with no restrictions.
	resumes   bool
	expiry    *time.Timer
	idleSince time.Time
}

var (
	errUnknown  = fault.New(fault.UnknownSession, "this session has ended, or never was; ask the IPTV platform for another")
	errDraining = fault.New(fault.Unavailable, "this CDF is shutting down, or being drained")
)

// Ending is who ended a session, and why (7.7).
type Ending struct {
	By     commonv1.Initiator
	Reason string
}

var (
	idle        = Ending{commonv1.Initiator_INITIATOR_CDF, "the session lay unused"}
	removed     = Ending{commonv1.Initiator_INITIATOR_CDF, "the asset was removed"}
	errReplaced = errors.New("another stream took the session over")
)

// New returns an empty table.
func New(cfg Config) *Table {
	return &Table{
		cfg: cfg, link: shaper.NewLink(cfg.Capacity), streams: map[*Use]struct{}{},
		moved: otter.Must(&otter.Options[string, *viewerpath.Moved]{MaximumSize: maxMoved}),
		byID:  map[string]*Session{}, byAsset: map[asset.Key]map[*Session]struct{}{},
	}
}

// Load returns what is taken, and whether the table is draining.
func (t *Table) Load() (taken admission.Load, draining bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.taken, t.draining
}

// Open takes a place for a session, unless id has one.
func (t *Table) Open(id string, terms Terms, state State) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	s := t.byID[id]
	if s == nil {
		if err := t.takePlace(terms.Demand); err != nil {
			return err
		}
		s = t.add(id, terms, state)
		t.cfg.Observer.Opened(s)
	}
	t.restartIdleTime(s)
	return nil
}

func (t *Table) takePlace(d admission.Demand) error {
	if t.draining {
		return errDraining
	}
	if err := t.cfg.Capacity.Admit(t.taken, admission.Load{Sessions: 1, BitRate: t.cfg.Capacity.Promise(d)}, d.Priority); err != nil {
		return err
	}
	t.addPlaces(1, d)
	return nil
}

func (t *Table) addPlaces(n int, d admission.Demand) {
	t.taken.Sessions += int64(n)
	t.taken.BitRate += int64(n) * t.cfg.Capacity.Promise(d)
	t.cfg.Observer.Loaded()
}

func (t *Table) add(id string, terms Terms, state State) *Session {
	s := &Session{Terms: terms, ID: id, flow: t.newFlow(terms), state: state, resumes: true, idleSince: time.Now()}
	if s.latest.Store(terms.Asked); id != "" {
		_, _ = t.moved.Invalidate(id)
		t.byID[id], s.expiry = s, time.AfterFunc(t.cfg.IdleTimeout, func() { t.expire(s) })
	}
	s.ctx, s.cancel = context.WithCancelCause(context.Background())
	key := terms.Title.Key
	if t.byAsset[key] == nil {
		t.byAsset[key] = map[*Session]struct{}{}
	}
	t.byAsset[key][s] = struct{}{}
	return s
}

func (t *Table) newFlow(terms Terms) *shaper.Flow {
	return t.link.NewFlow(terms.Demand, time.Duration(terms.QoS.FastStart))
}

func (t *Table) restartIdleTime(s *Session) {
	s.idleSince = time.Now()
	s.expiry.Reset(t.cfg.IdleTimeout)
}

func (t *Table) expire(s *Session) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if s.users == 0 && time.Since(s.idleSince) >= t.cfg.IdleTimeout {
		t.end(s, idle)
	}
}

// Find returns an open session. Its error wraps a *viewerpath.Moved for one that has left.
func (t *Table) Find(id string) (*Session, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if s := t.byID[id]; s != nil {
		return s, nil
	}
	if moved, ok := t.moved.GetIfPresent(id); ok {
		return nil, fault.New(fault.UnknownSession, "%w", moved)
	}
	return nil, errUnknown
}

// End ends a session.
func (t *Table) End(id string, why Ending) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	s := t.byID[id]
	if s == nil {
		return errUnknown
	}
	t.end(s, why)
	return nil
}

// EndAsset ends every session and stream of an asset.
func (t *Table) EndAsset(key asset.Key) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for s := range t.byAsset[key] {
		t.end(s, removed)
	}
}

func (t *Table) end(s *Session, why Ending) {
	if s.ctx.Err() != nil {
		return
	}
	if t.remove(s, errors.New(why.Reason)); s.ID != "" {
		t.cfg.Observer.Ended(s, why)
	}
}

// remove frees all of a session's places at once, without waiting for its streams to stop.
func (t *Table) remove(s *Session, why error) {
	s.cancel(why)
	t.addPlaces(-max(s.streams, 1), s.Demand)
	if delete(t.byAsset[s.Title.Key], s); len(t.byAsset[s.Title.Key]) == 0 {
		delete(t.byAsset, s.Title.Key)
	}
	if s.ID != "" {
		s.expiry.Stop()
		delete(t.byID, s.ID)
	}
}
