package ims

import (
	"context"
	"hash/crc32"
	"sync"
	"time"

	"github.com/spancast/spancast/internal/fault"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	cuv1 "github.com/spancast/spancast/pkg/api/cu/v1"
)

// cuTimeout bounds the calls for one request, well inside the 32 s that a peer waits.
const cuTimeout = 10 * time.Second

var errNoDialog = fault.New(fault.UnknownSession, "this dialog has ended, or never was")

// sessions reaches dialogs over Cu.
type sessions struct {
	cu cuv1.CuServiceClient
	// locks keep this replica's changes to one dialog apart.
	locks [1024]sync.Mutex
}

// session is one that SIP has opened.
type session struct {
	*commonv1.Session
	dialog *dialog
}

func (t *sessions) create(ctx context.Context, r *cuv1.CreateSessionRequest, d *dialog) (*session, error) {
	ctx, cancel := context.WithTimeout(ctx, cuTimeout)
	defer cancel()
	r.RequestId, r.PlatformData = d.requestID(), d.encode()
	opened, err := t.cu.CreateSession(ctx, r)
	if err != nil {
		return nil, err
	}
	return &session{&commonv1.Session{SessionId: opened.GetSessionId(), Url: opened.GetUrl(), Cdf: opened.GetCdf()}, d}, nil
}

// with lets act work on a session as it stands.
func (t *sessions) with(ctx context.Context, id string, act func(context.Context, *session) error) error {
	lock := &t.locks[int(crc32.ChecksumIEEE([]byte(id))%uint32(len(t.locks)))]
	lock.Lock()
	defer lock.Unlock()
	ctx, cancel := context.WithTimeout(ctx, cuTimeout)
	defer cancel()
	found, err := t.cu.GetSession(ctx, &cuv1.GetSessionRequest{SessionId: id})
	if reason := fault.Of(err); err != nil && reason != fault.UnknownSession && reason != fault.BadField {
		return err
	}
	d := decodeDialog(found.GetSession().GetTerms().GetPlatformData())
	if d == nil {
		return errNoDialog
	}
	return act(ctx, &session{found.GetSession(), d})
}

// save stores the session's dialog together with a change.
func (t *sessions) save(ctx context.Context, s *session, change *commonv1.SessionChange) error {
	change.PlatformData = s.dialog.encode()
	changed, err := t.cu.ModifySession(ctx, &cuv1.ModifySessionRequest{SessionId: s.GetSessionId(), Change: change})
	if err == nil {
		s.Session = changed.GetSession()
	}
	return err
}

// end deletes a session. Its last event then brings the peer a BYE.
func (t *sessions) end(ctx context.Context, s *session) error {
	_, err := t.cu.DeleteSession(ctx, &cuv1.DeleteSessionRequest{SessionId: s.GetSessionId()})
	return err
}

// close deletes a session whose peer needs no BYE. The event's initiator could not tell that,
// since it is the same for a deletion over REST.
func (t *sessions) close(ctx context.Context, s *session) error {
	s.dialog.Closed = true
	_ = t.save(ctx, s, &commonv1.SessionChange{}) // at worst the peer gets a BYE, and answers 481
	return t.end(ctx, s)
}
