package ccf

import (
	"context"
	"math/rand/v2"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/role"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	nodev1 "github.com/spancast/spancast/pkg/api/node/v1"
	ypv1 "github.com/spancast/spancast/pkg/api/yp/v1"
)

// recordTries is how many CDFs are asked for a record.
const recordTries = 3

type clusterServer struct {
	nodev1.UnimplementedClusterServiceServer
	*controller
}

func (s clusterServer) Join(r *nodev1.JoinRequest, to nodev1.ClusterService_JoinServer) error {
	if m := r.GetMember(); m.GetRole() != role.CDF || m.GetCluster() != s.self.GetCluster() {
		return fault.New(fault.Forbidden, "only a CDF of the cluster %s can join here", s.self.GetCluster())
	}
	s.view.Introduce(r.GetMember())
	for _, page := range s.view.Export(r.GetRevision()) {
		if err := to.Send(page); err != nil {
			return err
		}
	}
	return nil
}

func (s clusterServer) GetStance(_ context.Context, r *nodev1.GetStanceRequest) (*nodev1.GetStanceResponse, error) {
	return &nodev1.GetStanceResponse{Stance: s.losses.stance(r.GetCdf(), r.GetRun())}, nil
}

// keptRecord returns the catalogue record that a CDF keeps with its copy.
func (c *controller) keptRecord(ctx context.Context, key *commonv1.AssetKey, minRevision int64) (*commonv1.Asset, error) {
	copies := c.reports.AllCopies(asset.KeyOf(key))
	rand.Shuffle(len(copies), func(i, j int) { copies[i], copies[j] = copies[j], copies[i] })
	for _, held := range copies[:min(len(copies), recordTries)] {
		kept, err := c.cdf(held.GetCdf().GetId()).GetRecord(ctx, &ypv1.GetRecordRequest{Key: key, MinRevision: max(minRevision, c.view.Now().LastChange)})
		if err == nil {
			return kept.GetAsset(), nil
		}
	}
	return nil, fault.New(fault.Unavailable, "no CDF of the cluster %s keeps a record of %s", c.self.GetCluster(), asset.KeyOf(key))
}
