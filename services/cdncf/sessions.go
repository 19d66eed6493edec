package cdncf

import (
	"context"

	"github.com/spancast/spancast/internal/membership"
	"github.com/spancast/spancast/internal/role"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	ysv1 "github.com/spancast/spancast/pkg/api/ys/v1"
)

func (r *router) ccf(cluster string) ysv1.CcfServiceClient {
	return ysv1.NewCcfServiceClient(r.peers.To(membership.Selector{Role: role.CCF, Cluster: cluster}))
}

// ccfOf goes straight to a session's cluster, whichever region that is in.
func (r *router) ccfOf(session string) (ysv1.CcfServiceClient, error) {
	claims, err := r.view.Now().SessionKey.Check(session)
	return r.ccf(claims.Cluster), err
}

func (r *router) getSession(ctx context.Context, id string) (*commonv1.Session, error) {
	ccf, err := r.ccfOf(id)
	if err != nil {
		return nil, err
	}
	found, err := ccf.GetSession(ctx, &ysv1.GetSessionRequest{SessionId: id})
	return found.GetSession(), err
}

func (r *router) modifySession(ctx context.Context, id string, change *commonv1.SessionChange) (*commonv1.Session, error) {
	ccf, err := r.ccfOf(id)
	if err != nil {
		return nil, err
	}
	changed, err := ccf.ModifySession(ctx, &ysv1.ModifySessionRequest{SessionId: id, Change: change})
	return changed.GetSession(), err
}

func (r *router) deleteSession(ctx context.Context, id string) error {
	ccf, err := r.ccfOf(id)
	if err == nil {
		_, err = ccf.CloseSession(ctx, &ysv1.CloseSessionRequest{SessionId: id})
	}
	return err
}
