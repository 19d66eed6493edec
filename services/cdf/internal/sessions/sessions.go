// Package sessions is a CDF's table of delivery sessions, and its limit on them.
package sessions

import (
	"context"
	"sync"
	"time"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/fault"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	"github.com/spancast/spancast/services/cdf/internal/content"
)

// Config is a table's settings.
type Config struct {
	// Max is the number of places. A session takes one, and so does each stream beyond its first
	// and each stream without a session.
	Max int64
	// IdleTimeout ends a session that nobody uses.
	IdleTimeout time.Duration
	// Changed hears of each session that opens or ends, and with an empty id of any other change
	// in the places taken. It must not call the table.
	Changed func(id string, open bool)
}

// Table is safe for concurrent use.
type Table struct {
	cfg Config

	mu       sync.Mutex
	byID     map[string]*Session
	byAsset  map[asset.Key]map[*Session]struct{}
	taken    int64
	streams  int
	draining bool
	quiet    chan struct{} // closed once the table drains and no stream is left
}

// Session is a viewer's right to one title, in one mode.
type Session struct {
	Title *content.Title
	Mode  commonv1.DeliveryMode

	id     string // empty for a stream that came without a session
	ctx    context.Context
	cancel context.CancelFunc
	// These are guarded by the table's lock.
	users, streams int
	expiry         *time.Timer
	idleSince      time.Time
}

// Context ends with the session.
func (s *Session) Context() context.Context { return s.ctx }

var (
	errUnknown  = fault.New(fault.UnknownSession, "this session has ended, or never was; ask the IPTV platform for another")
	errDraining = fault.New(fault.Unavailable, "this CDF is shutting down")
)

// New returns an empty table.
func New(cfg Config) *Table {
	return &Table{cfg: cfg, byID: map[string]*Session{}, byAsset: map[asset.Key]map[*Session]struct{}{}, quiet: make(chan struct{})}
}

// Load returns the places taken, and whether the table is draining.
func (t *Table) Load() (taken int64, draining bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.taken, t.draining
}

// Open takes a place for a session, unless id has one.
func (t *Table) Open(id string, title *content.Title, mode commonv1.DeliveryMode) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	s := t.byID[id]
	if s == nil {
		if err := t.takePlace(); err != nil {
			return err
		}
		s = t.add(id, title, mode)
		s.expiry = time.AfterFunc(t.cfg.IdleTimeout, func() { t.expire(s) })
		t.byID[id] = s
		t.cfg.Changed(id, true)
	}
	t.restartIdleTime(s)
	return nil
}

func (t *Table) takePlace() error {
	switch {
	case t.draining:
		return errDraining
	case t.taken >= t.cfg.Max:
		return fault.New(fault.Full, "the CDF is at its limit of %d sessions", t.cfg.Max)
	}
	t.taken++
	return nil
}

func (t *Table) add(id string, title *content.Title, mode commonv1.DeliveryMode) *Session {
	s := &Session{Title: title, Mode: mode, id: id}
	s.ctx, s.cancel = context.WithCancel(context.Background())
	if t.byAsset[title.Key] == nil {
		t.byAsset[title.Key] = map[*Session]struct{}{}
	}
	t.byAsset[title.Key][s] = struct{}{}
	return s
}

func (t *Table) restartIdleTime(s *Session) {
	s.idleSince = time.Now()
	s.expiry.Reset(t.cfg.IdleTimeout)
}

func (t *Table) expire(s *Session) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if s.users == 0 && time.Since(s.idleSince) >= t.cfg.IdleTimeout {
		t.end(s)
	}
}

// Find returns an open session.
func (t *Table) Find(id string) (*Session, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if s := t.byID[id]; s != nil {
		return s, nil
	}
	return nil, errUnknown
}

// End ends a session, if it is open.
func (t *Table) End(id string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if s := t.byID[id]; s != nil {
		t.end(s)
	}
}

// EndAsset ends every session and stream of an asset.
func (t *Table) EndAsset(key asset.Key) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for s := range t.byAsset[key] {
		t.end(s)
	}
}

// end frees all of a session's places at once, without waiting for its streams to stop.
func (t *Table) end(s *Session) {
	if s.ctx.Err() != nil {
		return
	}
	s.cancel()
	t.taken -= int64(max(s.streams, 1))
	if delete(t.byAsset[s.Title.Key], s); len(t.byAsset[s.Title.Key]) == 0 {
		delete(t.byAsset, s.Title.Key)
	}
	if s.id != "" {
		s.expiry.Stop()
		delete(t.byID, s.id)
	}
	t.cfg.Changed(s.id, false)
}

// Drain refuses new sessions, and waits until no stream is left or ctx ends.
func (t *Table) Drain(ctx context.Context) {
	t.mu.Lock()
	t.draining = true
	t.cfg.Changed("", false)
	t.noteQuiet()
	t.mu.Unlock()
	select {
	case <-t.quiet:
	case <-ctx.Done():
	}
}

func (t *Table) noteQuiet() {
	select {
	case <-t.quiet:
	default:
		if t.draining && t.streams == 0 {
			close(t.quiet)
		}
	}
}
