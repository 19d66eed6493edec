package catalogue

import (
	"cmp"
	"context"
	"slices"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/changelog"
	"github.com/spancast/spancast/internal/etcdkv"
	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/jobs"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
)

// Announced is the result of Announce.
type Announced struct {
	Asset   *commonv1.Asset
	Outcome commonv1.IngestOutcome
	// Revision is that of a replacement or an amendment.
	Revision int64
}

// Terms are what the configuration says about an asset that is announced.
type Terms struct {
	// Configured is the revision of that configuration, which must still stand when the record is written.
	Configured int64
	// Job, if it is set, is stored with a new version's record.
	Job *commonv1.Job
}

// Announce lists a version. allowed is asked before each attempt.
func (c *Catalogue) Announce(ctx context.Context, offered *commonv1.Asset, keepExisting bool, allowed func() (Terms, error)) (a Announced, err error) {
	var e edit
	revision, err := c.update(ctx, asset.KeyOf(offered.GetKey()), func(_ context.Context, old *commonv1.Asset) (edit, error) {
		terms, err := allowed()
		if err != nil {
			return edit{}, err
		}
		a = Announced{Asset: proto.CloneOf(offered), Outcome: commonv1.IngestOutcome_INGEST_OUTCOME_ADDED}
		e = edit{}
		switch {
		case old.GetVersion() == offered.GetVersion():
			a = Announced{Asset: proto.CloneOf(old), Outcome: commonv1.IngestOutcome_INGEST_OUTCOME_UNCHANGED}
			a.Asset.Cofs, terms.Job = slices.Compact(slices.Sorted(slices.Values(slices.Concat(old.GetCofs(), offered.GetCofs())))), nil
			a.Asset.Partner = "" // what is ingested here is this CDN's own
		case old != nil && keepExisting:
			return e, fault.New(fault.InUse, "the id %q is taken by another file", offered.GetKey().GetId())
		case old != nil:
			a.Outcome, e.logged = commonv1.IngestOutcome_INGEST_OUTCOME_REPLACED, changelog.Replaced
		}
		// A corrected file must not come out before the time that was set for the first.
		a.Asset.ActiveFrom = cmp.Or(offered.GetActiveFrom(), old.GetActiveFrom())
		if e.record = a.Asset; old != nil && e.logged == "" && !proto.Equal(old, a.Asset) {
			e.logged = changelog.Amended
		}
		return e.under(terms)
	})
	if e.logged != "" {
		a.Revision = revision
	}
	return a, err
}

// AddMaster puts a COF on the record of a version. terms is asked where that is its first master.
func (c *Catalogue) AddMaster(ctx context.Context, key asset.Key, version, cof string, terms func(*commonv1.Asset) (Terms, error)) error {
	_, err := c.update(ctx, key, func(_ context.Context, old *commonv1.Asset) (edit, error) {
		if old.GetVersion() != version {
			return edit{}, key.Unknown()
		}
		e := edit{record: old, logged: changelog.Amended, needless: slices.Contains(old.GetCofs(), cof)}
		if old.Cofs = append(old.Cofs, cof); len(old.GetCofs()) > 1 {
			return e, nil
		}
		first, err := terms(old)
		if err != nil {
			return e, err
		}
		return e.under(first)
	})
	return err
}

// AddReplica puts a further COF on the record of a version. It logs nothing: whoever keeps the old record
// tries every COF anyway.
func (c *Catalogue) AddReplica(ctx context.Context, key asset.Key, version, cof string) error {
	_, err := c.update(ctx, key, func(_ context.Context, old *commonv1.Asset) (edit, error) {
		if old.GetVersion() != version || len(old.GetCofs()) == 0 {
			return edit{}, key.Unknown()
		}
		listed := slices.Contains(old.GetCofs(), cof)
		old.Cofs = append(old.Cofs, cof)
		return edit{record: old, needless: listed}, nil
	})
	return err
}

// Restore lists a record as it is, and reports whether its id was free.
func (c *Catalogue) Restore(ctx context.Context, record *commonv1.Asset, allowed func() (Terms, error)) (bool, error) {
	revision, err := c.update(ctx, asset.KeyOf(record.GetKey()), func(_ context.Context, old *commonv1.Asset) (edit, error) {
		terms, err := allowed()
		if err != nil {
			return edit{}, err
		}
		return edit{record: record, needless: old != nil}.under(terms)
	})
	return revision != 0, err
}

// LastChange returns the revision of the last entry in the change log.
func (c *Catalogue) LastChange(ctx context.Context) (int64, error) {
	return changelog.LastRevision(ctx, c.etcd)
}

// Activate sets the time from which an asset is delivered, and returns the revision of that.
func (c *Catalogue) Activate(ctx context.Context, key asset.Key, from *timestamppb.Timestamp) (a *commonv1.Asset, revision int64, err error) {
	revision, err = c.update(ctx, key, func(_ context.Context, old *commonv1.Asset) (edit, error) {
		if a = old; old == nil {
			return edit{}, key.Unknown()
		}
		if a.GetPartner() != "" {
			return edit{}, fault.New(fault.Forbidden, "%q is of the partner %s, which sets its time", key.ID, a.GetPartner())
		}
		a.ActiveFrom = from
		return edit{record: a, logged: changelog.Amended}, asset.CheckActivation(from)
	})
	return a, revision, err
}

// Remove unlists an asset if it is the one that is meant, and returns the revision of that.
func (c *Catalogue) Remove(ctx context.Context, key asset.Key, meant func(*commonv1.Asset) bool) (int64, error) {
	return c.update(ctx, key, func(_ context.Context, old *commonv1.Asset) (edit, error) {
		if old == nil || !meant(old) {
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
	// writes are to other keys.
	writes []clientv3.Op
	// needless says that there is nothing to write.
	needless bool
}

func (e edit) under(terms Terms) (edit, error) {
	e.conditions = append(e.conditions, clientv3.Compare(clientv3.ModRevision(etcdkv.ConfigKey), "=", terms.Configured))
	if terms.Job == nil {
		return e, nil
	}
	put, err := jobs.Put(terms.Job)
	e.writes = append(e.writes, put)
	return e, err
}

// update writes the record and its log entry in one transaction, and decides again whenever
// another writer came first.
func (c *Catalogue) update(ctx context.Context, key asset.Key, decide func(ctx context.Context, old *commonv1.Asset) (edit, error)) (int64, error) {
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
		e, err := decide(ctx, old)
		if err != nil || e.needless {
			return 0, err
		}
		conditions := append(slices.Clone(e.conditions), clientv3.Compare(clientv3.ModRevision(name), "=", revision))
		writes := append([]clientv3.Op{clientv3.OpDelete(name)}, e.writes...)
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
