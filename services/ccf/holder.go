package ccf

import (
	"context"
	"sync"
	"time"

	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/membership"
	"github.com/spancast/spancast/internal/role"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	ypv1 "github.com/spancast/spancast/pkg/api/yp/v1"
)

// atHolder makes a call at the CDF that has a session. The call gives fault.UnknownSession at any other.
func atHolder[Answer any](ctx context.Context, c *controller, id string, call func(ypv1.CdfServiceClient) (Answer, error)) (answer Answer, err error) {
	now := c.view.Now()
	if _, err := now.SessionKey.Check(id); err != nil {
		return answer, err
	}
	if err := c.losses.await(ctx, id); err != nil {
		return answer, err
	}
	known := c.reports.Session(id).GetCdf().GetId()
	if known != "" {
		if answer, err = call(c.cdf(known)); fault.Of(err) != fault.UnknownSession {
			return answer, err
		}
	}
	// Either the session is over, or its report is still on the way.
	var calls sync.WaitGroup
	var mu sync.Mutex
	err = errEnded
	for _, m := range now.Members(membership.Selector{Role: role.CDF, Cluster: c.self.GetCluster()}) {
		if m.GetId() == known || c.losses.misses(m.GetId()) {
			continue
		}
		calls.Go(func() {
			got, failure := call(c.cdf(m.GetId()))
			mu.Lock()
			defer mu.Unlock()
			if err != nil && fault.Of(failure) != fault.UnknownSession {
				answer, err = got, failure
			}
		})
	}
	calls.Wait()
	return answer, err
}

func (c *controller) find(ctx context.Context, id string) (*ypv1.GetSessionResponse, error) {
	return atHolder(ctx, c, id, func(cdf ypv1.CdfServiceClient) (*ypv1.GetSessionResponse, error) {
		return cdf.GetSession(ctx, &ypv1.GetSessionRequest{SessionId: id})
	})
}

// awaitSession gives a report that is on its way the time to arrive. expected may be given nil.
func (c *controller) awaitSession(ctx context.Context, id string, expected func(*commonv1.OpenSession) bool) {
	for giveUp := time.Now().Add(reportWait); !expected(c.reports.Session(id)) && ctx.Err() == nil && time.Now().Before(giveUp); {
		time.Sleep(poll)
	}
}

// claim returns what the holder of a session has reported, after any takeover that is under way.
func (c *controller) claim(ctx context.Context, id string) (*commonv1.OpenSession, error) {
	if session := c.reports.Session(id); session != nil {
		return session, nil
	}
	if err := c.losses.await(ctx, id); err != nil {
		return nil, err
	}
	// One that has just moved may be between its two CDFs' reports.
	c.awaitSession(ctx, id, func(s *commonv1.OpenSession) bool { return s != nil })
	if session := c.reports.Session(id); session != nil {
		return session, nil
	}
	return nil, errEnded
}
