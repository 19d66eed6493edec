package cdncf

import (
	"context"
	"slices"

	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/membership"
	"github.com/spancast/spancast/internal/role"
	"github.com/spancast/spancast/internal/selection"
	yqv1 "github.com/spancast/spancast/pkg/api/yq/v1"
)

// stop is one place to try for a request: a cluster of this CDNCF's, or else another region.
type stop struct {
	selection.Cluster
	region string
}

// stops returns where to try, in order. A region that the request has passed is left out (6.6).
func (r *router) stops(clusters []selection.Cluster, path *yqv1.Path) (stops []stop) {
	live := r.view.Now().Config
	for _, cluster := range clusters {
		next := stop{Cluster: cluster}
		if !live.Manages(r.region, cluster.Name) {
			next.region = live.NextRegion(r.region, live.RegionOf(cluster.Name))
			if slices.Contains(path.GetVia(), r.hop(next.region)) || slices.ContainsFunc(stops, func(s stop) bool { return s.region == next.region }) {
				continue
			}
		}
		stops = append(stops, next)
	}
	return stops
}

func (r *router) hop(region string) string {
	return r.view.Now().SessionKey.Fingerprint() + "/" + region
}

// pass adds this CDNCF to the path of a request, which is nil for one from an IPTV platform.
func (r *router) pass(path *yqv1.Path) (*yqv1.Path, error) {
	here := r.hop(r.region)
	if slices.Contains(path.GetVia(), here) {
		return nil, fault.New(fault.Unavailable, "the request has come round in a loop to the region %q", r.region)
	}
	return &yqv1.Path{Via: append(slices.Clone(path.GetVia()), here)}, nil
}

func (r *router) cdncfOf(region string) yqv1.CdncfServiceClient {
	return yqv1.NewCdncfServiceClient(r.peers.To(membership.Selector{Role: role.CDNCF, Cluster: region}))
}

// tryEach returns the first answer that no other stop could better.
func tryEach[Answer any](stops []stop, try func(stop) (*Answer, error)) (*Answer, error) {
	refusal := selection.ErrFull
	for _, next := range stops[:min(len(stops), maxTries)] {
		switch answer, err := try(next); {
		case !fault.Of(err).TryAnother():
			return answer, err
		case fault.Of(err) != fault.Full:
			refusal = err
		}
	}
	return nil, refusal
}

type yqServer struct {
	yqv1.UnimplementedCdncfServiceServer
	*router
}

func (s yqServer) CreateSession(ctx context.Context, r *yqv1.CreateSessionRequest) (*yqv1.CreateSessionResponse, error) {
	response, err := s.createSession(ctx, r.GetRequest(), r.GetPath(), r.GetPartner())
	return &yqv1.CreateSessionResponse{Response: response}, err
}

func (s yqServer) GetLocation(ctx context.Context, r *yqv1.GetLocationRequest) (*yqv1.GetLocationResponse, error) {
	response, err := s.locateCCF(ctx, r.GetRequest(), r.GetPath())
	return &yqv1.GetLocationResponse{Response: response}, err
}
