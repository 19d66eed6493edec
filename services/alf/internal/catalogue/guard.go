package catalogue

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/changelog"
	"github.com/spancast/spancast/internal/etcdkv"
	"github.com/spancast/spancast/internal/placement"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
)

// leavingTime outlasts a removal that has been allowed, and the report of it.
const leavingTime = time.Minute

// The last copy is guarded here. Copies are soft state, of which each ALF has its own picture, so a
// copy whose removal has been allowed is marked in etcd. Each decision rewrites the asset's record,
// which puts the decisions of all replicas in one order.

// Reported returns the copies of an asset that the CCFs report now.
type Reported func(*commonv1.Asset) []*commonv1.Copy

// AllowRemoval refuses the removal of copies without which the asset could be lost (7.10.1).
func (c *Catalogue) AllowRemoval(ctx context.Context, key asset.Key, version string, going []*commonv1.Copy, reported Reported) error {
	deployed := slices.DeleteFunc(slices.Clone(going), func(held *commonv1.Copy) bool { return held.GetDeployment() == 0 })
	_, err := c.update(ctx, key, func(ctx context.Context, old *commonv1.Asset) (edit, error) {
		// Nothing relies on cache beside a master, or on a version that has left the catalogue.
		if old.GetVersion() != version || len(deployed) == 0 && len(old.GetCofs()) > 0 {
			return edit{needless: true}, nil
		}
		staying, err := c.staying(ctx, old, reported)
		if err != nil {
			return edit{}, err
		}
		staying = slices.DeleteFunc(staying, func(held *commonv1.Copy) bool { return placement.On(going, held.GetCdf().GetId()) != nil })
		if err := placement.CheckRemains(old, old.GetCofs(), staying); err != nil || len(deployed) == 0 {
			return edit{needless: true}, err
		}
		lease, err := c.etcd.Grant(ctx, int64(leavingTime.Seconds()))
		if err != nil {
			return edit{}, etcdkv.Failed("allow a removal", err)
		}
		var marks []string
		for _, held := range deployed {
			marks = append(marks, markOf(held))
		}
		name := fmt.Sprintf("%s%s/%x", etcdkv.Leaving, key, lease.ID)
		return edit{record: old, writes: []clientv3.Op{clientv3.OpPut(name, strings.Join(marks, " "), clientv3.WithLease(lease.ID))}}, nil
	})
	return err
}

// WithdrawMaster takes every COF off the record of a version that cof holds, unless the asset could then be lost (7.10.4).
func (c *Catalogue) WithdrawMaster(ctx context.Context, key asset.Key, version, cof string, reported Reported) error {
	_, err := c.update(ctx, key, func(ctx context.Context, old *commonv1.Asset) (edit, error) {
		if old.GetVersion() != version {
			return edit{}, key.Unknown()
		}
		if !slices.Contains(old.GetCofs(), cof) {
			return edit{needless: true}, nil
		}
		staying, err := c.staying(ctx, old, reported)
		if err != nil {
			return edit{}, err
		}
		old.Cofs = nil
		return edit{record: old, logged: changelog.Withdrawn}, placement.CheckRemains(old, old.GetCofs(), staying)
	})
	return err
}

func markOf(held *commonv1.Copy) string {
	return fmt.Sprintf("%x/%x", held.GetCdf().GetId(), held.GetDeployment())
}

// staying returns the copies that are reported, and that nobody has leave to remove.
func (c *Catalogue) staying(ctx context.Context, a *commonv1.Asset, reported Reported) ([]*commonv1.Copy, error) {
	allowed, err := c.etcd.Get(ctx, etcdkv.Leaving+asset.KeyOf(a.GetKey()).String()+"/", clientv3.WithPrefix())
	if err != nil {
		return nil, etcdkv.Failed("read the removals under way", err)
	}
	var marks []string
	for _, kv := range allowed.Kvs {
		marks = append(marks, strings.Fields(string(kv.Value))...)
	}
	return slices.DeleteFunc(reported(a), func(held *commonv1.Copy) bool { return slices.Contains(marks, markOf(held)) }), nil
}
