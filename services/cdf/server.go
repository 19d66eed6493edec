package cdf

import (
	"context"
	"net/netip"

	"github.com/spancast/spancast/internal/admission"
	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/rtsp"
	"github.com/spancast/spancast/internal/viewerpath"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	ypv1 "github.com/spancast/spancast/pkg/api/yp/v1"
	"github.com/spancast/spancast/services/cdf/internal/content"
	"github.com/spancast/spancast/services/cdf/internal/sessions"
)

type ypServer struct {
	ypv1.UnimplementedCdfServiceServer
	*edge
	httpAddress, rtspAddress string
	// The rest is for relays.
	rtsp         *rtsp.Server
	mediaAddress netip.Addr
	leaving      <-chan struct{}
}

func (s ypServer) OpenSession(ctx context.Context, r *ypv1.OpenSessionRequest) (*ypv1.OpenSessionResponse, error) {
	asked := r.GetTerms()
	if err := asset.CheckMode(asked.GetAsset(), asked.GetMode()); err != nil {
		return nil, err
	}
	title, err := s.titleFor(asked)
	if err != nil {
		return nil, err
	}
	if err := s.sessions.Open(r.GetSessionId(), s.termsOf(title, asked.GetMode(), asked)); err != nil {
		return nil, err
	}
	s.sessionOpened(ctx, title, asked)
	address := s.httpAddress
	if asked.GetMode() == streaming {
		address = s.rtspAddress
	}
	return &ypv1.OpenSessionResponse{Url: viewerpath.SessionURL(asked, address, r.GetSessionId())}, nil
}

func (s ypServer) CloseSession(_ context.Context, r *ypv1.CloseSessionRequest) (*ypv1.CloseSessionResponse, error) {
	s.sessions.End(r.GetSessionId())
	return &ypv1.CloseSessionResponse{}, nil
}

// termsOf fixes what a viewer gets. asked is nil for one who has no session.
func (e *edge) termsOf(title *content.Title, mode commonv1.DeliveryMode, asked *commonv1.SessionTerms) sessions.Terms {
	qos := e.view.Now().Config.QoS(title.Key.Service)
	return sessions.Terms{Title: title, Mode: mode, Asked: asked, QoS: qos, Demand: admission.DemandOf(qos, title.Asset, mode, asked.GetQos())}
}
