package streamer

import (
	"sync"

	"github.com/spancast/spancast/internal/rtsp"
)

// sessionTable finds sessions, and owns their goroutines.
type sessionTable struct {
	running sync.WaitGroup

	mu     sync.Mutex
	closed bool
	byID   map[string]*session
	// byConn has the session that a connection spoke of last.
	byConn map[*rtsp.Conn]*session
}

// start runs a new session, unless the table is closed.
func (t *sessionTable) start(s *session) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.closed {
		return false
	}
	if t.byID == nil {
		t.byID, t.byConn = map[string]*session{}, map[*rtsp.Conn]*session{}
	}
	t.byID[s.id] = s
	t.running.Go(s.run)
	return true
}

// use returns the live session with an id, and notes that c now controls it. To a client at
// another address, or on another control path, the session does not exist.
func (t *sessionTable) use(id string, c *rtsp.Conn) *session {
	t.mu.Lock()
	defer t.mu.Unlock()
	s := t.byID[id]
	if s == nil || s.client != c.RemoteAddr().Addr() || s.relayed != c.Relayed().Name || s.ctx.Err() != nil {
		return nil
	}
	if s.control != c {
		t.release(s)
		s.control, s.releaseControl = c, c.Hold()
	}
	t.byConn[c] = s
	s.touch()
	return s
}

// controlOf returns the connection that last spoke of a session. It may have closed since.
func (t *sessionTable) controlOf(s *session) *rtsp.Conn {
	t.mu.Lock()
	defer t.mu.Unlock()
	return s.control
}

// touchLastOf counts a keep-alive that names no session.
func (t *sessionTable) touchLastOf(c *rtsp.Conn) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if s := t.byConn[c]; s != nil {
		s.touch()
	}
}

func (t *sessionTable) remove(s *session) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.byID[s.id] == s { // or else the stream has left and come back
		delete(t.byID, s.id)
	}
	t.release(s)
}

func (t *sessionTable) release(s *session) {
	if s.control == nil {
		return
	}
	s.releaseControl()
	if t.byConn[s.control] == s {
		delete(t.byConn, s.control)
	}
}

// close ends every session and waits for them.
func (t *sessionTable) close() {
	t.mu.Lock()
	t.closed = true
	for _, s := range t.byID {
		s.end(errShutdown)
	}
	t.mu.Unlock()
	t.running.Wait()
}
