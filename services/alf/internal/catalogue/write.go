package catalogue

import (
	"context"
	"slices"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"google.golang.org/protobuf/proto"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/changelog"
	"github.com/spancast/spancast/internal/etcdkv"
	"github.com/spancast/spancast/internal/fault"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
)

// Announced is the result of Announce.
type Announced struct {
	Asset   *commonv1.Asset
	Outcome commonv1.IngestOutcome
	// Revision is that of a replacement.
	Revision int64
}

// Announce lists a version. allowed is asked before each attempt; it returns the revision of the
// configuration that has the asset's service, which must still stand when the record is written.
func (c *Catalogue) Announce(ctx context.Context, offered *commonv1.Asset, keepExisting bool, allowed func() (int64, error)) (a Announced, err error) {
	revision, err := c.update(ctx, asset.KeyOf(offered.GetKey()), func(old *commonv1.Asset) (edit, error) {
		a = Announced{Asset: offered, Outcome: commonv1.IngestOutcome_INGEST_OUTCOME_ADDED}
		configured, err := allowed()
		e := edit{conditions: []clientv3.Cmp{clientv3.Compare(clientv3.ModRevision(etcdkv.ConfigKey), "=", configured)}}
		switch {
		case old.GetVersion() == offered.GetVersion():
			old.Cofs = slices.Compact(slices.Sorted(slices.Values(slices.Concat(old.GetCofs(), offered.GetCofs()))))
			a = Announced{Asset: old, Outcome: commonv1.IngestOutcome_INGEST_OUTCOME_UNCHANGED}
		case old != nil && keepExisting:
			return e, fault.New(fault.InUse, "the id %q is taken by another file", offered.GetKey().GetId())
		case old != nil:
			a.Outcome, e.logged = commonv1.IngestOutcome_INGEST_OUTCOME_REPLACED, changelog.Replaced
		}
		e.record = a.Asset
		return e, err
	})
	if a.Outcome == commonv1.IngestOutcome_INGEST_OUTCOME_REPLACED {
		a.Revision = revision
	}
	return a, err
}

// Remove unlists an asset, and returns the revision of that.
func (c *Catalogue) Remove(ctx context.Context, key asset.Key) (int64, error) {
	return c.update(ctx, key, func(old *commonv1.Asset) (edit, error) {
		if old == nil {
			return edit{}, key.Unknown()
		}
		return edit{logged: changelog.Removed}, nil
	})
}

// edit is a change to one record. A nil record deletes it.
type edit struct {
	record     *commonv1.Asset
	logged     changelog.Kind
	conditions []clientv3.Cmp
}

// update writes the record and its log entry in one transaction, and decides again whenever
// another writer came first.
func (c *Catalogue) update(ctx context.Context, key asset.Key, decide func(old *commonv1.Asset) (edit, error)) (int64, error) {
	ctx, cancel := context.WithTimeout(ctx, etcdkv.Timeout)
	defer cancel()
	c.writing.Lock()
	defer c.writing.Unlock()
	name := etcdkv.Catalogue + key.String()
	for {
		old, revision, err := c.read(ctx, key)
		if err != nil {
			return 0, err
		}
		e, err := decide(old)
		if err != nil {
			return 0, err
		}
		conditions := append(slices.Clone(e.conditions), clientv3.Compare(clientv3.ModRevision(name), "=", revision))
		writes := []clientv3.Op{clientv3.OpDelete(name)}
		if e.record != nil {
			value, err := proto.Marshal(e.record)
			if err != nil {
				return 0, err
			}
			writes[0] = clientv3.OpPut(name, string(value))
		}
		if e.logged != "" {
			entry := changelog.Entry{Kind: e.logged, Service: key.Service, ID: key.ID, Version: old.GetVersion(), Time: time.Now().UTC()}
			first, logging, err := changelog.Append(ctx, c.etcd, entry)
			if err != nil {
				return 0, etcdkv.Failed("read the change log", err)
			}
			conditions, writes = append(conditions, first), append(writes, logging...)
		}
		result, err := c.etcd.Txn(ctx).If(conditions...).Then(writes...).Commit()
		if err != nil {
			return 0, etcdkv.Failed("write the catalogue", err)
		}
		if result.Succeeded {
			return result.Header.Revision, nil
		}
	}
}
