package ccf

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/spancast/spancast/internal/role"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	ypv1 "github.com/spancast/spancast/pkg/api/yp/v1"
)

// lossCheck is how often a CDF that has stopped reporting is looked at. It is also the time that a
// CDF which is back has for its snapshot.
const lossCheck = time.Second

// close ends a session (7.7). One that has ended already is no error.
func (c *controller) close(ctx context.Context, id string, by commonv1.Initiator, reason string) error {
	_, err := atHolder(c, id, func(cdf ypv1.CdfServiceClient) (*ypv1.CloseSessionResponse, error) {
		return cdf.CloseSession(ctx, &ypv1.CloseSessionRequest{SessionId: id, Initiator: by, Reason: reason})
	})
	if errors.Is(err, errEnded) {
		return nil
	}
	return err
}

func (c *controller) closeForPlatform(ctx context.Context, id string) error {
	return c.close(ctx, id, commonv1.Initiator_INITIATOR_PLATFORM, "the IPTV platform deleted the session")
}

// losses tells the IPTV platform of sessions whose CDF has gone without a word.
type losses struct {
	*controller
	mu    sync.Mutex
	byCDF map[string]*loss
}

type loss struct {
	sessions []*commonv1.OpenSession
	// settled is set once the CDF has been seen to be back, or to have left.
	settled bool
}

// add is called with each session that a broken report stream leaves unaccounted for.
func (l *losses) add(s *commonv1.OpenSession) {
	l.mu.Lock()
	defer l.mu.Unlock()
	cdf := s.GetCdf().GetId()
	if l.byCDF[cdf] == nil {
		l.byCDF[cdf] = &loss{}
	}
	l.byCDF[cdf].sessions, l.byCDF[cdf].settled = append(l.byCDF[cdf].sessions, s), false
}

func (l *losses) run(ctx context.Context) error {
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(lossCheck):
			for _, s := range l.due() {
				l.announce(s)
			}
		}
	}
}

// due waits out a silent CDF's lease, since it may be cut off and still be streaming.
func (l *losses) due() (sessions []*commonv1.OpenSession) {
	l.mu.Lock()
	cdfs := slices.Collect(maps.Keys(l.byCDF))
	l.mu.Unlock()
	for _, cdf := range cdfs {
		// The receiver calls add with its lock held, so it is asked without this one.
		settled := l.reports.Hears(cdf) || l.view.Now().Member(role.CDF, cdf) == nil
		l.mu.Lock()
		if lost := l.byCDF[cdf]; lost.settled && settled {
			sessions = append(sessions, lost.sessions...)
			delete(l.byCDF, cdf)
		} else {
			lost.settled = settled
		}
		l.mu.Unlock()
	}
	return sessions
}

func (l *losses) announce(s *commonv1.OpenSession) {
	claims, err := l.view.Now().SessionKey.Check(s.GetSessionId())
	if err != nil || l.reports.Session(s.GetSessionId()) != nil {
		return
	}
	l.reports.Emit(&commonv1.Event{
		Kind: commonv1.EventKind_EVENT_KIND_SESSION_ENDED, Initiator: commonv1.Initiator_INITIATOR_CCF, Reason: "the session's CDF has stopped",
		SessionId: s.GetSessionId(), Asset: claims.Asset.Proto(), Cdf: s.GetCdf(), PlatformData: s.GetPlatformData(), Partner: s.GetPartner(),
	})
}
