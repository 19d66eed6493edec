package cdncf

import (
	"context"
	"net/netip"

	"github.com/spancast/spancast/internal/admission"
	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/irregular"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	cuv1 "github.com/spancast/spancast/pkg/api/cu/v1"
	yqv1 "github.com/spancast/spancast/pkg/api/yq/v1"
	ysv1 "github.com/spancast/spancast/pkg/api/ys/v1"
)

const uploading = commonv1.DeliveryMode_DELIVERY_MODE_UPLOAD

type cuServer struct {
	cuv1.UnimplementedCuServiceServer
	*router
}

func (s cuServer) CreateSession(ctx context.Context, r *cuv1.CreateSessionRequest) (*cuv1.CreateSessionResponse, error) {
	if viewer, err := netip.ParseAddr(r.GetUe().GetIp()); err == nil {
		s.detector.Count(viewer.Unmap(), irregular.Session)
	}
	response, err := s.createSession(ctx, r, nil, "")
	if err != nil && r.GetMode() != uploading {
		return s.createAtPartner(ctx, r, err)
	}
	return response, err
}

// createSession handles a Cu request that has come along path, from partner if that is set.
func (r *router) createSession(ctx context.Context, asked *cuv1.CreateSessionRequest, path *yqv1.Path, partner string) (*cuv1.CreateSessionResponse, error) {
	path, err := r.pass(path)
	if err != nil {
		return nil, err
	}
	key := asset.NewKey(asked.GetService(), asked.GetContentId())
	route, err := r.forPlatform(ctx, key, asked.GetUe(), asked.GetMode(), asked.GetQos())
	if err != nil {
		return nil, err
	}
	terms, err := admission.Terms(asked, r.view.Now().Config, route.asset)
	if err != nil {
		return nil, err
	}
	terms.Partner = partner
	return tryEach(r.stops(route.clusters, path), func(next stop) (*cuv1.CreateSessionResponse, error) {
		if next.region != "" {
			answer, err := r.cdncfOf(next.region).CreateSession(ctx, &yqv1.CreateSessionRequest{Request: asked, Path: path, Partner: partner})
			return answer.GetResponse(), err
		}
		if route.asset != nil {
			terms.Acquisition = r.placer.acquisitionFor(route.asset, next.Name)
		}
		opened, err := r.ccf(next.Name).OpenSession(ctx, &ysv1.OpenSessionRequest{Terms: terms, RequestId: asked.GetRequestId()})
		return &cuv1.CreateSessionResponse{
			SessionId: opened.GetSessionId(), Url: opened.GetUrl(), Ccf: opened.GetCcf(), Cdf: opened.GetCdf(), Reason: next.Why,
		}, err
	})
}

func (s cuServer) GetSession(ctx context.Context, r *cuv1.GetSessionRequest) (*cuv1.GetSessionResponse, error) {
	if p, id := s.partnerOf(r.GetSessionId()); p != nil {
		found, err := atPartner(s.router, p, func(cdncf yqv1.CdncfServiceClient) (*yqv1.GetSessionResponse, error) {
			return cdncf.GetSession(ctx, &yqv1.GetSessionRequest{SessionId: id})
		})
		return &cuv1.GetSessionResponse{Session: named(found.GetSession(), r.GetSessionId())}, err
	}
	session, err := s.getSession(ctx, r.GetSessionId())
	return &cuv1.GetSessionResponse{Session: session}, err
}

func (s cuServer) ModifySession(ctx context.Context, r *cuv1.ModifySessionRequest) (*cuv1.ModifySessionResponse, error) {
	if p, id := s.partnerOf(r.GetSessionId()); p != nil {
		changed, err := atPartner(s.router, p, func(cdncf yqv1.CdncfServiceClient) (*yqv1.ModifySessionResponse, error) {
			return cdncf.ModifySession(ctx, &yqv1.ModifySessionRequest{SessionId: id, Change: r.GetChange()})
		})
		return &cuv1.ModifySessionResponse{Session: named(changed.GetSession(), r.GetSessionId())}, err
	}
	session, err := s.modifySession(ctx, r.GetSessionId(), r.GetChange())
	return &cuv1.ModifySessionResponse{Session: session}, err
}

func (s cuServer) DeleteSession(ctx context.Context, r *cuv1.DeleteSessionRequest) (*cuv1.DeleteSessionResponse, error) {
	if p, id := s.partnerOf(r.GetSessionId()); p != nil {
		_, err := atPartner(s.router, p, func(cdncf yqv1.CdncfServiceClient) (*yqv1.DeleteSessionResponse, error) {
			return cdncf.DeleteSession(ctx, &yqv1.DeleteSessionRequest{SessionId: id})
		})
		return &cuv1.DeleteSessionResponse{}, err
	}
	return &cuv1.DeleteSessionResponse{}, s.deleteSession(ctx, r.GetSessionId())
}

func named(session *commonv1.Session, id string) *commonv1.Session {
	if session != nil {
		session.SessionId = id
	}
	return session
}

func (s cuServer) WatchEvents(r *cuv1.WatchEventsRequest, to cuv1.CuService_WatchEventsServer) error {
	return s.reports.Watch(to.Context(), s.view.Now().SessionKey, r, func(e *commonv1.Event) error { return to.Send(&cuv1.WatchEventsResponse{Event: e}) })
}
