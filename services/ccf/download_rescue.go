package ccf

import (
	"context"
	"slices"
	"sync"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/node"
	"github.com/spancast/spancast/internal/role"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	ctv1 "github.com/spancast/spancast/pkg/api/ct/v1"
	ypv1 "github.com/spancast/spancast/pkg/api/yp/v1"
)

// releaseFor is how long a CDF that may only be cut off is asked to let go of a session that has
// left it. It outlasts the default for a session that lies unused.
const releaseFor = 10 * time.Minute

// rescuer lets a proxied download outlive its CDF (7.6.1.2). A session's terms are on its CDF alone,
// so it keeps a copy of them from the session's first event to its last.
type rescuer struct {
	*controller

	mu sync.Mutex
	// ctx is that of run, and calls are what run waits for.
	ctx    context.Context
	calls  sync.WaitGroup
	spares map[string]*spare
}

type spare struct {
	mu sync.Mutex
	// held is nil until the CDF has answered, and rescued until the session has left that.
	held    *ypv1.GetSessionResponse
	rescued *commonv1.OpenSession
}

func newRescuer(n *node.Node, c *controller) *rescuer {
	r := &rescuer{controller: c, spares: map[string]*spare{}}
	n.Go(r.run)
	return r
}

func (r *rescuer) run(ctx context.Context) error {
	r.mu.Lock()
	r.ctx = ctx
	r.mu.Unlock()
	// A watch that has fallen behind is begun again.
	for behind := true; behind; {
		err := r.reports.Watch(ctx, nil, &ctv1.WatchEventsRequest{}, r.note)
		// The end of a session may have been missed, and that one must not come back.
		r.mu.Lock()
		clear(r.spares)
		r.mu.Unlock()
		behind = fault.Of(err) == fault.Busy
	}
	<-ctx.Done()
	r.mu.Lock()
	defer r.mu.Unlock()
	r.calls.Wait()
	return nil
}

func (r *rescuer) note(e *commonv1.Event) error {
	id := e.GetSessionId()
	r.mu.Lock()
	defer r.mu.Unlock()
	switch e.GetKind() {
	case commonv1.EventKind_EVENT_KIND_SESSION_ENDED:
		delete(r.spares, id)
	case commonv1.EventKind_EVENT_KIND_SESSION_OPENED, commonv1.EventKind_EVENT_KIND_SESSION_MODIFIED:
		if delete(r.spares, id); r.reports.Session(id).GetDownloadPath() == byProxy {
			s := &spare{}
			s.mu.Lock()
			r.spares[id] = s
			r.calls.Go(func() {
				defer s.mu.Unlock()
				s.held, _ = r.find(r.ctx, id) // without it, the session ends with its CDF
			})
		}
	}
	return nil
}

// rescue sets a session up on another CDF if its own has fallen silent, or else returns nil. Once
// that CDF's lease is over, the platform is told that the session has ended, and so it stays ended.
func (r *rescuer) rescue(ctx context.Context, id string) *commonv1.OpenSession {
	r.mu.Lock()
	s := r.spares[id]
	r.mu.Unlock()
	if s == nil {
		return nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	from := s.held.GetCdf().GetId()
	if s.rescued != nil || s.held == nil || r.reports.Hears(from) || r.view.Now().Member(role.CDF, from) == nil {
		return s.rescued
	}
	terms, handover := proto.CloneOf(s.held.GetTerms()), &ypv1.Handover{Epoch: s.held.GetHandover().GetEpoch() + 1}
	cdfs := slices.DeleteFunc(r.rank(terms), func(cdf *commonv1.NodeRef) bool { return cdf.GetId() == from })
	session, err := r.place(ctx, &ypv1.OpenSessionRequest{SessionId: id, Terms: terms, Handover: handover, Holder: from}, cdfs)
	if err != nil {
		return nil
	}
	s.rescued = &commonv1.OpenSession{SessionId: id, Cdf: session.GetCdf(), DownloadPath: byProxy}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.ctx.Err() == nil {
		r.calls.Go(func() { r.release(from, &ypv1.CloseSessionRequest{SessionId: id, BeforeEpoch: handover.GetEpoch()}) })
	}
	return s.rescued
}

func (r *rescuer) release(cdf string, request *ypv1.CloseSessionRequest) {
	ctx, cancel := context.WithTimeout(r.ctx, releaseFor)
	defer cancel()
	for {
		select {
		case <-ctx.Done():
			return
		case <-time.After(lossCheck):
		}
		if r.reports.Hears(cdf) {
			if _, err := r.cdf(cdf).CloseSession(ctx, request); !fault.Of(err).TryAnother() {
				return
			}
		}
	}
}
