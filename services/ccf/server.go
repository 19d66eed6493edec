package ccf

import (
	"context"

	"github.com/spancast/spancast/internal/admission"
	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/report"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	ctv1 "github.com/spancast/spancast/pkg/api/ct/v1"
	ypv1 "github.com/spancast/spancast/pkg/api/yp/v1"
	ysv1 "github.com/spancast/spancast/pkg/api/ys/v1"
)

type ysServer struct {
	ysv1.UnimplementedCcfServiceServer
	*controller
}

func (s ysServer) OpenSession(ctx context.Context, r *ysv1.OpenSessionRequest) (*ysv1.OpenSessionResponse, error) {
	opened, err := s.open(ctx, r.GetTerms(), r.GetRequestId())
	return &ysv1.OpenSessionResponse{SessionId: opened.GetSessionId(), Url: opened.GetUrl(), Ccf: s.self, Cdf: opened.GetCdf()}, err
}

func (s ysServer) GetRecord(ctx context.Context, r *ysv1.GetRecordRequest) (*ysv1.GetRecordResponse, error) {
	kept, err := s.keptRecord(ctx, r.GetKey(), r.GetMinRevision())
	return &ysv1.GetRecordResponse{Asset: kept}, err
}

func (s ysServer) CloseSession(ctx context.Context, r *ysv1.CloseSessionRequest) (*ysv1.CloseSessionResponse, error) {
	return &ysv1.CloseSessionResponse{}, s.closeForPlatform(ctx, r.GetSessionId())
}

func (s ysServer) GetSession(ctx context.Context, r *ysv1.GetSessionRequest) (*ysv1.GetSessionResponse, error) {
	session, err := s.get(ctx, r.GetSessionId())
	return &ysv1.GetSessionResponse{Session: session}, err
}

func (s ysServer) ModifySession(ctx context.Context, r *ysv1.ModifySessionRequest) (*ysv1.ModifySessionResponse, error) {
	session, err := s.modify(ctx, r.GetSessionId(), r.GetChange())
	return &ysv1.ModifySessionResponse{Session: session}, err
}

func (s ysServer) TerminateSession(ctx context.Context, r *ysv1.TerminateSessionRequest) (*ysv1.TerminateSessionResponse, error) {
	return &ysv1.TerminateSessionResponse{}, s.close(ctx, r.GetSessionId(), commonv1.Initiator_INITIATOR_CCF, r.GetReason())
}

func (s ysServer) RequestMove(ctx context.Context, r *ysv1.RequestMoveRequest) (*ysv1.RequestMoveResponse, error) {
	return &ysv1.RequestMoveResponse{}, s.requestMove(ctx, r.GetSessionId(), r.GetReason())
}

type ctServer struct {
	ctv1.UnimplementedCtServiceServer
	*controller
}

func (s ctServer) CreateSession(ctx context.Context, r *ctv1.CreateSessionRequest) (*ctv1.CreateSessionResponse, error) {
	key := asset.NewKey(r.GetService(), r.GetContentId())
	service, err := s.view.Now().Config.Service(key.Service)
	if err != nil {
		return nil, err
	}
	if !service.Uses(s.self.GetCluster()) {
		return nil, fault.New(fault.Forbidden, "the service %q may not use the cluster %s", service.Name, s.self.GetCluster())
	}
	found, err := s.lookUp(ctx, key.Proto(), 0)
	if r.GetMode() == commonv1.DeliveryMode_DELIVERY_MODE_UPLOAD {
		err = admission.CheckUnused(key, err)
	}
	if err != nil {
		return nil, err
	}
	terms, err := admission.Terms(r, s.view.Now().Config, found)
	if err != nil {
		return nil, err
	}
	opened, err := s.open(ctx, terms, r.GetRequestId())
	return &ctv1.CreateSessionResponse{SessionId: opened.GetSessionId(), Url: opened.GetUrl(), Ccf: s.self, Cdf: opened.GetCdf()}, err
}

func (s ctServer) GetSession(ctx context.Context, r *ctv1.GetSessionRequest) (*ctv1.GetSessionResponse, error) {
	session, err := s.get(ctx, r.GetSessionId())
	return &ctv1.GetSessionResponse{Session: session}, err
}

func (s ctServer) ModifySession(ctx context.Context, r *ctv1.ModifySessionRequest) (*ctv1.ModifySessionResponse, error) {
	session, err := s.modify(ctx, r.GetSessionId(), r.GetChange())
	return &ctv1.ModifySessionResponse{Session: session}, err
}

func (s ctServer) DeleteSession(ctx context.Context, r *ctv1.DeleteSessionRequest) (*ctv1.DeleteSessionResponse, error) {
	return &ctv1.DeleteSessionResponse{}, s.closeForPlatform(ctx, r.GetSessionId())
}

func (s ctServer) WatchEvents(r *ctv1.WatchEventsRequest, to ctv1.CtService_WatchEventsServer) error {
	return s.reports.Watch(to.Context(), s.view.Now().SessionKey, r, func(e *commonv1.Event) error { return to.Send(&ctv1.WatchEventsResponse{Event: e}) })
}

type ypServer struct {
	ypv1.UnimplementedCcfServiceServer
	*controller
}

func (s ypServer) Report(stream ypv1.CcfService_ReportServer) error {
	return report.Receive(s.reports, stream)
}

func (s ypServer) GetAsset(ctx context.Context, r *ypv1.GetAssetRequest) (*ypv1.GetAssetResponse, error) {
	found, err := s.lookUp(ctx, r.GetKey(), r.GetMinRevision())
	return &ypv1.GetAssetResponse{Asset: found}, err
}

func (s ypServer) MoveSession(ctx context.Context, r *ypv1.MoveSessionRequest) (*ypv1.MoveSessionResponse, error) {
	_, err := s.change(ctx, r.GetSessionId(), &commonv1.SessionChange{LeaveCdf: r.GetCdf()}, true)
	return &ypv1.MoveSessionResponse{}, err
}
