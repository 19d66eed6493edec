package manager

import (
	"cmp"
	"context"

	"google.golang.org/grpc"

	"github.com/spancast/spancast/internal/door"
	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/membership"
	"github.com/spancast/spancast/internal/node"
	"github.com/spancast/spancast/internal/role"
	"github.com/spancast/spancast/internal/sessionid"
	managev1 "github.com/spancast/spancast/pkg/api/manage/v1"
	ysv1 "github.com/spancast/spancast/pkg/api/ys/v1"
)

func (s *server) addSessions(api *door.API) {
	api.Services = append(api.Services, func(r grpc.ServiceRegistrar) { managev1.RegisterSessionServiceServer(r, sessionServer{node: s.node}) })
	api.Routes = append(api.Routes, managev1.RegisterSessionServiceHandler)
}

type sessionServer struct {
	managev1.UnimplementedSessionServiceServer
	node *node.Node
}

func (s sessionServer) ccfOf(session string) (ysv1.CcfServiceClient, error) {
	if partner, _ := sessionid.CutPartner(session); s.node.View.Now().Config.Partner(partner) != nil {
		return nil, fault.New(fault.Forbidden, "the partner %s serves this session; read or end it under /v1/cu/sessions at an iptv node", partner)
	}
	claims, err := s.node.View.Now().SessionKey.Check(session)
	return ysv1.NewCcfServiceClient(s.node.Peers.To(membership.Selector{Role: role.CCF, Cluster: claims.Cluster})), err
}

func (s sessionServer) GetSession(ctx context.Context, r *managev1.GetSessionRequest) (*managev1.GetSessionResponse, error) {
	ccf, err := s.ccfOf(r.GetSessionId())
	if err != nil {
		return nil, err
	}
	found, err := ccf.GetSession(ctx, &ysv1.GetSessionRequest{SessionId: r.GetSessionId()})
	return &managev1.GetSessionResponse{Session: found.GetSession()}, err
}

func (s sessionServer) EndSession(ctx context.Context, r *managev1.EndSessionRequest) (*managev1.EndSessionResponse, error) {
	ccf, err := s.ccfOf(r.GetSessionId())
	if err == nil {
		_, err = ccf.TerminateSession(ctx, &ysv1.TerminateSessionRequest{SessionId: r.GetSessionId(), Reason: cmp.Or(r.GetReason(), "the operator ended the session")})
	}
	return &managev1.EndSessionResponse{}, err
}

func (s sessionServer) MoveSession(ctx context.Context, r *managev1.MoveSessionRequest) (*managev1.MoveSessionResponse, error) {
	ccf, err := s.ccfOf(r.GetSessionId())
	if err == nil {
		_, err = ccf.RequestMove(ctx, &ysv1.RequestMoveRequest{SessionId: r.GetSessionId(), Reason: cmp.Or(r.GetReason(), "the operator wants the session moved")})
	}
	return &managev1.MoveSessionResponse{}, err
}
