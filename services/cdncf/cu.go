package cdncf

import (
	"context"
	"net/netip"

	"github.com/spancast/spancast/internal/admission"
	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/irregular"
	"github.com/spancast/spancast/internal/membership"
	"github.com/spancast/spancast/internal/role"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	cuv1 "github.com/spancast/spancast/pkg/api/cu/v1"
	yqv1 "github.com/spancast/spancast/pkg/api/yq/v1"
	ysv1 "github.com/spancast/spancast/pkg/api/ys/v1"
)

type cuServer struct {
	cuv1.UnimplementedCuServiceServer
	*router
}

func (s cuServer) CreateSession(ctx context.Context, r *cuv1.CreateSessionRequest) (*cuv1.CreateSessionResponse, error) {
	if viewer, err := netip.ParseAddr(r.GetUe().GetIp()); err == nil {
		s.detector.Count(viewer.Unmap(), irregular.Session)
	}
	return s.createSession(ctx, r, nil, "")
}

// createSession handles a Cu request that has come along path, from partner if that is set.
func (r *router) createSession(ctx context.Context, asked *cuv1.CreateSessionRequest, path *yqv1.Path, partner string) (*cuv1.CreateSessionResponse, error) {
	path, err := r.pass(path)
	if err != nil {
		return nil, err
	}
	route, err := r.forPlatform(ctx, asset.NewKey(asked.GetService(), asked.GetContentId()), asked.GetUe(), asked.GetMode(), asked.GetQos())
	if err != nil {
		return nil, err
	}
	terms, err := admission.Terms(asked, route.asset)
	if err != nil {
		return nil, err
	}
	terms.Partner = partner
	return tryEach(r.stops(route.clusters, path), func(next stop) (*cuv1.CreateSessionResponse, error) {
		if next.region != "" {
			answer, err := r.cdncfOf(next.region).CreateSession(ctx, &yqv1.CreateSessionRequest{Request: asked, Path: path, Partner: partner})
			return answer.GetResponse(), err
		}
		terms.Acquisition = r.placer.acquisitionFor(route.asset, next.Name)
		opened, err := r.ccf(next.Name).OpenSession(ctx, &ysv1.OpenSessionRequest{Terms: terms, RequestId: asked.GetRequestId()})
		return &cuv1.CreateSessionResponse{
			SessionId: opened.GetSessionId(), Url: opened.GetUrl(), Ccf: opened.GetCcf(), Cdf: opened.GetCdf(), Reason: next.Why,
		}, err
	})
}

func (s cuServer) GetSession(ctx context.Context, r *cuv1.GetSessionRequest) (*cuv1.GetSessionResponse, error) {
	ccf, err := s.ccfOf(r.GetSessionId())
	if err != nil {
		return nil, err
	}
	found, err := ccf.GetSession(ctx, &ysv1.GetSessionRequest{SessionId: r.GetSessionId()})
	return &cuv1.GetSessionResponse{Session: found.GetSession()}, err
}

func (s cuServer) ModifySession(ctx context.Context, r *cuv1.ModifySessionRequest) (*cuv1.ModifySessionResponse, error) {
	ccf, err := s.ccfOf(r.GetSessionId())
	if err != nil {
		return nil, err
	}
	changed, err := ccf.ModifySession(ctx, &ysv1.ModifySessionRequest{SessionId: r.GetSessionId(), Change: r.GetChange()})
	return &cuv1.ModifySessionResponse{Session: changed.GetSession()}, err
}

func (s cuServer) DeleteSession(ctx context.Context, r *cuv1.DeleteSessionRequest) (*cuv1.DeleteSessionResponse, error) {
	ccf, err := s.ccfOf(r.GetSessionId())
	if err == nil {
		_, err = ccf.CloseSession(ctx, &ysv1.CloseSessionRequest{SessionId: r.GetSessionId()})
	}
	return &cuv1.DeleteSessionResponse{}, err
}

func (s cuServer) WatchEvents(r *cuv1.WatchEventsRequest, to cuv1.CuService_WatchEventsServer) error {
	return s.reports.Watch(to.Context(), s.view.Now().SessionKey, r, func(e *commonv1.Event) error { return to.Send(&cuv1.WatchEventsResponse{Event: e}) })
}

func (r *router) ccf(cluster string) ysv1.CcfServiceClient {
	return ysv1.NewCcfServiceClient(r.peers.To(membership.Selector{Role: role.CCF, Cluster: cluster}))
}

// ccfOf goes straight to a session's cluster, whichever region that is in.
func (r *router) ccfOf(session string) (ysv1.CcfServiceClient, error) {
	claims, err := r.view.Now().SessionKey.Check(session)
	return r.ccf(claims.Cluster), err
}
