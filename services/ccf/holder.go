package ccf

import (
	"context"
	"sync"

	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/membership"
	"github.com/spancast/spancast/internal/role"
	ypv1 "github.com/spancast/spancast/pkg/api/yp/v1"
)

// atHolder makes a call at the CDF that has a session. The call gives fault.UnknownSession at any other.
func atHolder[Answer any](c *controller, id string, call func(ypv1.CdfServiceClient) (Answer, error)) (answer Answer, err error) {
	now := c.view.Now()
	if _, err := now.SessionKey.Check(id); err != nil {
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
		if m.GetId() == known {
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
	return atHolder(c, id, func(cdf ypv1.CdfServiceClient) (*ypv1.GetSessionResponse, error) {
		return cdf.GetSession(ctx, &ypv1.GetSessionRequest{SessionId: id})
	})
}
