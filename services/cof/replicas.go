package cof

import (
	"context"
	"slices"
	"time"

	"github.com/dustin/go-humanize/english"
	"google.golang.org/grpc"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/masters"
	"github.com/spancast/spancast/internal/membership"
	"github.com/spancast/spancast/internal/node"
	"github.com/spancast/spancast/internal/role"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	nodev1 "github.com/spancast/spancast/pkg/api/node/v1"
	yvv1 "github.com/spancast/spancast/pkg/api/yv/v1"
)

const (
	// ingestLag is how long the ALFs may take to see a new master.
	ingestLag = time.Second
	// countEvery spares the ALF, which reads the whole catalogue for each count.
	countEvery = 250 * time.Millisecond
)

func (s yvServer) MakeReplica(_ context.Context, r *yvv1.MakeReplicaRequest) (*yvv1.MakeReplicaResponse, error) {
	return &yvv1.MakeReplicaResponse{}, s.acquirer.startReplica(versionOf(r.GetAsset()), false)
}

func (s yvServer) CheckMaster(ctx context.Context, r *yvv1.CheckMasterRequest) (*yvv1.CheckMasterResponse, error) {
	master := masters.Version{Key: asset.KeyOf(r.GetKey()), Version: r.GetVersion()}
	versions, err := s.acquirer.shelf.Versions(ctx, master.Key)
	return &yvv1.CheckMasterResponse{Held: slices.Contains(versions, master)}, err
}

// mend notes that a master is damaged, and copies it again if another COF has it.
func (a *acquirer) mend(master masters.Version) {
	a.damage.found(master.Key)
	if len(a.others()) > 0 {
		_ = a.startReplica(master, true) // the next read of it tries again
	}
}

// startReplica copies a master from another COF (6.16). Unless again is set, it leaves one that is listed as being here.
func (a *acquirer) startReplica(master masters.Version, again bool) error {
	name := &commonv1.Transfer{Asset: &commonv1.Asset{Key: master.Key.Proto(), Version: master.Version}}
	return a.tasks.Start(name, a.id, func(ctx context.Context) error {
		listed, err := a.alf.CheckAsset(ctx, &yvv1.CheckAssetRequest{Key: master.Key.Proto()})
		record := listed.GetAsset()
		if fault.Of(err) == fault.UnknownAsset || err == nil && (record.GetVersion() != master.Version || !again && slices.Contains(record.GetCofs(), a.holder)) {
			return nil
		} else if err != nil {
			return err
		}
		var holders []grpc.ClientConnInterface
		for _, cof := range a.others() {
			if slices.Contains(record.GetCofs(), membership.HolderOf(cof)) {
				holders = append(holders, a.peers.To(membership.Selector{Role: role.COF, ID: cof.GetId()}))
			}
		}
		return a.copy(ctx, record, holders, func(ctx context.Context) error {
			a.damage.mended(master.Key)
			_, err := a.alf.AddReplica(ctx, &yvv1.AddReplicaRequest{Key: record.GetKey(), Version: record.GetVersion(), Cof: a.holder})
			return err
		})
	})
}

// others returns the COFs whose masters are not this one's.
func (s *originServer) others() []*nodev1.Member {
	return slices.DeleteFunc(s.node.View.Now().Members(membership.Selector{Role: role.COF}), func(m *nodev1.Member) bool { return membership.HolderOf(m) == s.holder })
}

// left says what a COF that is drained still has. The ALF has the others copy it.
func (s *originServer) left(ctx context.Context) string {
	if running := len(s.places); running > 0 {
		return english.Plural(running, "ingest", "")
	}
	heir := slices.ContainsFunc(s.others(), func(m *nodev1.Member) bool { return !m.GetDraining() && !s.node.Peers.Down(m) })
	if masters.IsBucket(s.holder) || !heir && s.node.DrainState() == node.Stopping {
		return ""
	}
	select {
	case <-ctx.Done():
	case <-time.After(max(countEvery, ingestLag-time.Since(time.Unix(0, s.lastIngest.Load())))):
	}
	sole, err := s.alf.CountSoleMasters(ctx, &yvv1.CountSoleMastersRequest{Cof: s.id})
	left := english.Plural(int(sole.GetCount()), "master", "") + " that no other COF has"
	switch {
	case err != nil:
		return "masters that cannot be counted: " + err.Error()
	case sole.GetCount() == 0:
		return ""
	case !heir:
		return left + " (start another COF)"
	}
	return left
}
