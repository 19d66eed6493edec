// Package changelog is the numbered log of removals, replacements and amendments in etcd. It lets a
// node drop what it keeps of an asset without watching the catalogue.
package changelog

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"strconv"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/etcdkv"
)

// Length is how many entries are kept. A new entry overwrites the oldest.
const Length = 10_000

// Kind is what happened. A reader ignores kinds that it does not know.
type Kind string

// The kinds.
const (
	Removed  Kind = "removed"
	Replaced Kind = "replaced"
	// Amended is a change to the record of a version that stays.
	Amended Kind = "amended"
	// Withdrawn is an amendment that leaves the version without a master.
	Withdrawn Kind = "withdrawn"
)

// Entry is one change, stored as JSON.
type Entry struct {
	Number  int64  `json:"number"`
	Kind    Kind   `json:"kind"`
	Service string `json:"service"`
	ID      string `json:"id"`
	// Version is the one that left the catalogue, or was amended.
	Version string    `json:"version"`
	Time    time.Time `json:"time"`
}

// Key returns the asset that changed.
func (e Entry) Key() asset.Key { return asset.Key{Service: e.Service, ID: e.ID} }

// Ends reports whether the entry's version has left the catalogue.
func (e Entry) Ends() bool { return e.Kind == Removed || e.Kind == Replaced }

// After returns the entries of a whole log that come after last, which is the zero Entry if none has
// been seen. It reports false if some may be missing, or the log is another.
func After(log []Entry, last Entry) (unseen []Entry, follows bool) {
	if last.Number == 0 {
		return log, len(log) == 0 || log[0].Number == 1
	}
	i := slices.IndexFunc(log, func(e Entry) bool { return e.Number == last.Number && e.Time.Equal(last.Time) })
	return log[i+1:], i >= 0
}

// Decode reads a stored entry.
func Decode(value []byte) (e Entry, err error) {
	err = json.Unmarshal(value, &e)
	return e, err
}

// Append returns what a transaction needs to add e to the log: a condition that fails if another
// writer came first, and the writes.
func Append(ctx context.Context, kv clientv3.KV, e Entry) (clientv3.Cmp, []clientv3.Op, error) {
	head, err := kv.Get(ctx, etcdkv.ChangeHead)
	if err != nil {
		return clientv3.Cmp{}, nil, err
	}
	// etcd counts the writes to a key in its version, which makes the head a counter.
	var last int64
	if len(head.Kvs) > 0 {
		last = head.Kvs[0].Version
	}
	e.Number = last + 1
	value, err := json.Marshal(e)
	return clientv3.Compare(clientv3.Version(etcdkv.ChangeHead), "=", last), []clientv3.Op{
		clientv3.OpPut(etcdkv.ChangeHead, strconv.FormatInt(e.Number, 10)),
		clientv3.OpPut(fmt.Sprintf("%s%05d", etcdkv.Changes, e.Number%Length), string(value)),
	}, err
}

// LastRevision returns the revision of the last entry, or 0.
func LastRevision(ctx context.Context, etcd *clientv3.Client) (int64, error) {
	ctx, cancel := context.WithTimeout(ctx, etcdkv.Timeout)
	defer cancel()
	head, err := etcd.Get(ctx, etcdkv.ChangeHead)
	if err != nil {
		return 0, etcdkv.Failed("read the change log", err)
	}
	if len(head.Kvs) == 0 {
		return 0, nil
	}
	return head.Kvs[0].ModRevision, nil
}
