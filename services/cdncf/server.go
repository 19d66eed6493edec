package cdncf

import (
	"context"
	"math/rand/v2"
	"slices"

	"github.com/spancast/spancast/internal/admission"
	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/membership"
	"github.com/spancast/spancast/internal/report"
	"github.com/spancast/spancast/internal/role"
	"github.com/spancast/spancast/internal/selection"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	cuv1 "github.com/spancast/spancast/pkg/api/cu/v1"
	nodev1 "github.com/spancast/spancast/pkg/api/node/v1"
	qcv1 "github.com/spancast/spancast/pkg/api/qc/v1"
	ysv1 "github.com/spancast/spancast/pkg/api/ys/v1"
)

// maxTries is how many clusters one request is offered to.
const maxTries = 3

type cuServer struct {
	cuv1.UnimplementedCuServiceServer
	*router
}

func (s cuServer) CreateSession(ctx context.Context, r *cuv1.CreateSessionRequest) (*cuv1.CreateSessionResponse, error) {
	route, err := s.forPlatform(ctx, asset.NewKey(r.GetService(), r.GetContentId()), r.GetUe(), r.GetMode(), r.GetQos())
	if err != nil {
		return nil, err
	}
	request := &ysv1.OpenSessionRequest{RequestId: r.GetRequestId()}
	if request.Terms, err = admission.Terms(r, route.asset); err != nil {
		return nil, err
	}
	refusal := selection.ErrFull
	for _, cluster := range route.clusters[:min(len(route.clusters), maxTries)] {
		request.Terms.Acquisition = s.placer.acquisitionFor(route.asset, cluster.Name)
		switch opened, err := s.ccf(cluster.Name).OpenSession(ctx, request); {
		case err == nil:
			return &cuv1.CreateSessionResponse{
				SessionId: opened.GetSessionId(), Url: opened.GetUrl(), Ccf: opened.GetCcf(), Cdf: opened.GetCdf(), Reason: cluster.Why,
			}, nil
		case !fault.Of(err).TryAnother():
			return nil, err
		case fault.Of(err) != fault.Full:
			refusal = err
		}
	}
	return nil, refusal
}

func (s cuServer) DeleteSession(ctx context.Context, r *cuv1.DeleteSessionRequest) (*cuv1.DeleteSessionResponse, error) {
	claims, err := s.view.Now().SessionKey.Check(r.GetSessionId())
	if err == nil {
		_, err = s.ccf(claims.Cluster).CloseSession(ctx, &ysv1.CloseSessionRequest{SessionId: r.GetSessionId()})
	}
	return &cuv1.DeleteSessionResponse{}, err
}

func (s cuServer) WatchEvents(r *cuv1.WatchEventsRequest, to cuv1.CuService_WatchEventsServer) error {
	return s.reports.Watch(to.Context(), s.view.Now().SessionKey, r, func(e *commonv1.Event) error { return to.Send(&cuv1.WatchEventsResponse{Event: e}) })
}

func (s cuServer) ccf(cluster string) ysv1.CcfServiceClient {
	return ysv1.NewCcfServiceClient(s.peers.To(membership.Selector{Role: role.CCF, Cluster: cluster}))
}

type qcServer struct {
	qcv1.UnimplementedQcServiceServer
	*router
}

func (s qcServer) GetLocation(ctx context.Context, r *qcv1.GetLocationRequest) (*qcv1.GetLocationResponse, error) {
	// Qc does not know the session's terms. It asks for room for a stream, and leaves the reserve to Ct.
	route, err := s.forPlatform(ctx, asset.NewKey(r.GetService(), r.GetContentId()), r.GetUe(),
		commonv1.DeliveryMode_DELIVERY_MODE_STREAMING, &commonv1.Qos{Priority: commonv1.Priority_PRIORITY_HIGH})
	if err != nil {
		return nil, err
	}
	for _, cluster := range route.clusters {
		if cluster.Full {
			return nil, selection.ErrFull
		}
		ccfs := s.view.Now().Members(membership.Selector{Role: role.CCF, Cluster: cluster.Name})
		if ccfs = slices.DeleteFunc(ccfs, func(m *nodev1.Member) bool { return !s.reports.Hears(m.GetId()) }); len(ccfs) > 0 {
			ccf := &commonv1.NodeRef{Id: ccfs[rand.N(len(ccfs))].GetId(), Cluster: cluster.Name}
			return &qcv1.GetLocationResponse{Ccf: ccf, Reason: cluster.Why}, nil
		}
	}
	return nil, fault.New(fault.Unavailable, "no CCF is running in the clusters that may serve this asset")
}

type ysServer struct {
	ysv1.UnimplementedCdncfServiceServer
	*router
}

func (s ysServer) Report(stream ysv1.CdncfService_ReportServer) error {
	return report.Receive(s.reports, stream)
}
