package cof

import (
	"context"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.etcd.io/etcd/client/v3/concurrency"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/etcdkv"
	"github.com/spancast/spancast/internal/masters"
)

const (
	// lockTTL is how long a COF that has died keeps the others from an asset. It is renewed at each third.
	lockTTL = 30
	// deleteTimeout ends a deletion before its lock can have lapsed, even if this process was frozen meanwhile.
	deleteTimeout = 15 * time.Second
)

// locks keep the placing and announcing of an asset apart from the checking and deleting of it.
type locks struct {
	shelf *masters.Shelf
	// etcd is set where other COFs have the same masters.
	etcd *clientv3.Client
}

// hold runs work under an asset's lock. work's context ends if the lock is lost.
func (l locks) hold(ctx context.Context, key asset.Key, work func(context.Context) error) error {
	defer l.shelf.Lock(key)()
	if l.etcd == nil {
		return work(ctx)
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	granting, granted := context.WithTimeout(ctx, etcdkv.Timeout)
	defer granted()
	lease, err := l.etcd.Grant(granting, lockTTL)
	if err != nil {
		return etcdkv.Failed("lock "+key.String(), err)
	}
	defer func() {
		revoking, revoked := context.WithTimeout(context.WithoutCancel(ctx), etcdkv.Timeout)
		defer revoked()
		_, _ = l.etcd.Revoke(revoking, lease.ID) // or else it lapses
	}()
	session, err := concurrency.NewSession(l.etcd, concurrency.WithLease(lease.ID), concurrency.WithContext(ctx))
	if err == nil {
		defer session.Orphan()
		defer context.AfterFunc(session.Ctx(), cancel)()
		err = concurrency.NewMutex(session, etcdkv.Locks+key.String()).Lock(ctx)
	}
	if err != nil {
		return etcdkv.Failed("lock "+key.String(), err)
	}
	return work(ctx)
}

// holdToDelete is hold with the deadline that a deletion needs.
func (l locks) holdToDelete(ctx context.Context, key asset.Key, work func(context.Context) error) error {
	if l.etcd != nil {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, deleteTimeout)
		defer cancel()
	}
	return l.hold(ctx, key, work)
}
