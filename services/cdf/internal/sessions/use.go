package sessions

import (
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	"github.com/spancast/spancast/services/cdf/internal/content"
)

// Use is one download or stream. It keeps its session from timing out.
type Use struct {
	*Session
	table *Table
}

func (s *Session) streaming() bool { return s.Mode == commonv1.DeliveryMode_DELIVERY_MODE_STREAMING }

// Use starts a download or a stream, as the session's mode says.
func (t *Table) Use(s *Session) (Use, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if s.ctx.Err() != nil {
		return Use{}, errUnknown
	}
	if s.streams > 0 {
		if err := t.takePlace(); err != nil {
			return Use{}, err
		}
		t.cfg.Changed("", true)
	}
	return t.use(s), nil
}

// Stream starts a stream for a viewer who came without a session.
func (t *Table) Stream(title *content.Title) (Use, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if err := t.takePlace(); err != nil {
		return Use{}, err
	}
	t.cfg.Changed("", true)
	return t.use(t.add("", title, commonv1.DeliveryMode_DELIVERY_MODE_STREAMING)), nil
}

func (t *Table) use(s *Session) Use {
	if s.users++; s.streaming() {
		s.streams++
		t.streams++
	}
	return Use{s, t}
}

// Close ends the use. It must be called once.
func (u Use) Close() {
	t, s := u.table, u.Session
	t.mu.Lock()
	defer t.mu.Unlock()
	if s.users--; s.streaming() {
		s.streams--
		t.streams--
		t.noteQuiet()
	}
	switch {
	case s.ctx.Err() != nil:
	case s.id == "":
		t.end(s)
	case s.streams > 0:
		t.taken--
		t.cfg.Changed("", false)
	case s.users == 0:
		t.restartIdleTime(s)
	}
}
