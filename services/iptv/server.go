package iptv

import (
	"context"

	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/membership"
	"github.com/spancast/spancast/internal/role"
	ctv1 "github.com/spancast/spancast/pkg/api/ct/v1"
	cuv1 "github.com/spancast/spancast/pkg/api/cu/v1"
	qcv1 "github.com/spancast/spancast/pkg/api/qc/v1"
)

type cuServer struct {
	cuv1.UnimplementedCuServiceServer
	cdncf   cuv1.CuServiceClient
	serving context.Context // ends when the node starts to drain
}

func (s cuServer) CreateSession(ctx context.Context, r *cuv1.CreateSessionRequest) (*cuv1.CreateSessionResponse, error) {
	return s.cdncf.CreateSession(ctx, r)
}

func (s cuServer) GetSession(ctx context.Context, r *cuv1.GetSessionRequest) (*cuv1.GetSessionResponse, error) {
	return s.cdncf.GetSession(ctx, r)
}

func (s cuServer) ModifySession(ctx context.Context, r *cuv1.ModifySessionRequest) (*cuv1.ModifySessionResponse, error) {
	return s.cdncf.ModifySession(ctx, r)
}

func (s cuServer) DeleteSession(ctx context.Context, r *cuv1.DeleteSessionRequest) (*cuv1.DeleteSessionResponse, error) {
	return s.cdncf.DeleteSession(ctx, r)
}

type qcServer struct {
	qcv1.UnimplementedQcServiceServer
	cdncf qcv1.QcServiceClient
}

func (s qcServer) GetLocation(ctx context.Context, r *qcv1.GetLocationRequest) (*qcv1.GetLocationResponse, error) {
	return s.cdncf.GetLocation(ctx, r)
}

type ctServer struct {
	ctv1.UnimplementedCtServiceServer
	view    *membership.View
	peers   *membership.Dialer
	serving context.Context
}

func (s ctServer) CreateSession(ctx context.Context, r *ctv1.CreateSessionRequest) (*ctv1.CreateSessionResponse, error) {
	ccf, err := s.named(r.GetCcfId())
	if err != nil {
		return nil, err
	}
	return ccf.CreateSession(ctx, r)
}

func (s ctServer) named(id string) (ctv1.CtServiceClient, error) {
	if s.view.Now().Member(role.CCF, id) == nil {
		return nil, fault.New(fault.UnknownNode, "ccf_id: no CCF %q is running; ask Qc for one", id)
	}
	return s.ccf(membership.Selector{Role: role.CCF, ID: id}), nil
}

func (s ctServer) GetSession(ctx context.Context, r *ctv1.GetSessionRequest) (*ctv1.GetSessionResponse, error) {
	ccf, err := s.holding(r.GetSessionId())
	if err != nil {
		return nil, err
	}
	return ccf.GetSession(ctx, r)
}

func (s ctServer) ModifySession(ctx context.Context, r *ctv1.ModifySessionRequest) (*ctv1.ModifySessionResponse, error) {
	ccf, err := s.holding(r.GetSessionId())
	if err != nil {
		return nil, err
	}
	return ccf.ModifySession(ctx, r)
}

func (s ctServer) DeleteSession(ctx context.Context, r *ctv1.DeleteSessionRequest) (*ctv1.DeleteSessionResponse, error) {
	ccf, err := s.holding(r.GetSessionId())
	if err != nil {
		return nil, err
	}
	return ccf.DeleteSession(ctx, r)
}

// holding reaches any CCF of the session's cluster, since the one that opened it may be gone.
func (s ctServer) holding(sessionID string) (ctv1.CtServiceClient, error) {
	claims, err := s.view.Now().SessionKey.Check(sessionID)
	if err != nil {
		return nil, err
	}
	return s.ccf(membership.Selector{Role: role.CCF, Cluster: claims.Cluster}), nil
}

func (s ctServer) ccf(match membership.Selector) ctv1.CtServiceClient {
	return ctv1.NewCtServiceClient(s.peers.To(match))
}
