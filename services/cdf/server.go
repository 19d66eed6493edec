package cdf

import (
	"context"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/viewerpath"
	ypv1 "github.com/spancast/spancast/pkg/api/yp/v1"
)

type ypServer struct {
	ypv1.UnimplementedCdfServiceServer
	*edge
	httpAddress, rtspAddress string
}

func (s ypServer) OpenSession(ctx context.Context, r *ypv1.OpenSessionRequest) (*ypv1.OpenSessionResponse, error) {
	mode, title := r.GetTerms().GetMode(), s.library.Title(r.GetTerms().GetAsset())
	if err := asset.CheckMode(title.Asset, mode); err != nil {
		return nil, err
	}
	if err := s.library.CheckReachable(title); err != nil {
		return nil, err
	}
	if err := s.sessions.Open(r.GetSessionId(), title, mode); err != nil {
		return nil, err
	}
	s.library.Acquire(ctx, title)
	base := "http://" + s.httpAddress
	if mode == streaming {
		base = "rtsp://" + s.rtspAddress
	}
	return &ypv1.OpenSessionResponse{Url: base + viewerpath.OfSession(r.GetSessionId())}, nil
}

func (s ypServer) CloseSession(_ context.Context, r *ypv1.CloseSessionRequest) (*ypv1.CloseSessionResponse, error) {
	s.sessions.End(r.GetSessionId())
	return &ypv1.CloseSessionResponse{}, nil
}
