package cdncf

import (
	"cmp"
	"context"
	"math/rand/v2"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/config"
	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/membership"
	"github.com/spancast/spancast/internal/role"
	"github.com/spancast/spancast/internal/selection"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	qcv1 "github.com/spancast/spancast/pkg/api/qc/v1"
	yqv1 "github.com/spancast/spancast/pkg/api/yq/v1"
)

type qcServer struct {
	qcv1.UnimplementedQcServiceServer
	*router
}

func (s qcServer) GetLocation(ctx context.Context, r *qcv1.GetLocationRequest) (*qcv1.GetLocationResponse, error) {
	return s.locateCCF(ctx, r, nil)
}

func (r *router) locateCCF(ctx context.Context, asked *qcv1.GetLocationRequest, path *yqv1.Path) (*qcv1.GetLocationResponse, error) {
	// A request is redirected at most once, so that no two regions can send a platform to and fro.
	redirects := path == nil && !asked.GetRedirected() && r.view.Now().Config.Region(r.region).Forward == config.Redirect
	path, err := r.pass(path)
	if err != nil {
		return nil, err
	}
	// Qc does not know the session's terms. It leaves the reserve to Ct.
	mode := cmp.Or(asked.GetMode(), commonv1.DeliveryMode_DELIVERY_MODE_STREAMING)
	route, err := r.forPlatform(ctx, asset.NewKey(asked.GetService(), asked.GetContentId()), asked.GetUe(), mode, &commonv1.Qos{Priority: commonv1.Priority_PRIORITY_HIGH})
	if err := cmp.Or(err, asset.CheckActive(route.asset)); err != nil {
		return nil, err
	}
	return tryEach(r.stops(route.clusters, path), func(next stop) (*qcv1.GetLocationResponse, error) {
		switch {
		case next.Full:
			return nil, selection.ErrFull
		case next.region == "":
			return r.ccfIn(next.Cluster)
		case redirects && len(r.view.Now().Members(membership.Selector{Role: role.CDNCF, Cluster: next.region})) > 0:
			return &qcv1.GetLocationResponse{RedirectRegion: next.region, Reason: next.Why}, nil
		}
		answer, err := r.cdncfOf(next.region).GetLocation(ctx, &yqv1.GetLocationRequest{Request: asked, Path: path})
		return answer.GetResponse(), err
	})
}

func (r *router) ccfIn(cluster selection.Cluster) (*qcv1.GetLocationResponse, error) {
	ccfs := r.serving(cluster.Name)
	if len(ccfs) == 0 {
		return nil, fault.New(fault.Unavailable, "no CCF is running in the cluster %s", cluster.Name)
	}
	return &qcv1.GetLocationResponse{Ccf: &commonv1.NodeRef{Id: ccfs[rand.N(len(ccfs))].GetId(), Cluster: cluster.Name}, Reason: cluster.Why}, nil
}
