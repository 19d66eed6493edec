package membership

import (
	"context"
	"errors"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"google.golang.org/protobuf/proto"

	"github.com/spancast/spancast/internal/etcdkv"
	"github.com/spancast/spancast/internal/role"
	nodev1 "github.com/spancast/spancast/pkg/api/node/v1"
)

const (
	registerPause = 500 * time.Millisecond
	// revokeTimeout is short, since a lease that is left behind expires anyway.
	revokeTimeout = time.Second
)

// Registration is a node's own record.
type Registration struct {
	// Member returns the record as it should be now.
	Member func() *nodev1.Member
	// Changed is ready when that is another than before.
	Changed <-chan struct{}
	TTL     time.Duration
}

// Register keeps a record in etcd, on a lease, until ctx ends; then it withdraws it. It
// registers again whenever the lease or the key is lost. first is called once, when the view
// holds the record.
func (v *View) Register(ctx context.Context, r Registration, first func()) {
	var lastErr string
	for {
		err := v.holdLease(ctx, r, func() {
			if lastErr = ""; first != nil {
				first()
				first = nil
			}
		})
		if ctx.Err() != nil {
			return
		}
		if err.Error() != lastErr {
			lastErr = err.Error()
			v.mirror.Log.Warn("this node is not registered; still trying", "error", err)
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(registerPause):
		}
	}
}

func (v *View) holdLease(ctx context.Context, r Registration, registered func()) error {
	client, self := v.mirror.Client, r.Member()
	changed, unsubscribe := v.MembersChanged()
	defer unsubscribe()
	holding, release := context.WithCancel(ctx)
	defer release()
	setup, cancel := context.WithTimeout(ctx, etcdkv.Timeout)
	defer cancel()

	lease, err := client.Grant(setup, int64(r.TTL.Seconds()))
	if err != nil {
		return etcdkv.Failed("take a lease", err)
	}
	defer func() {
		// Only a node that leaves revokes. Otherwise its key stays until the next lease takes it over.
		if ctx.Err() != nil {
			leaving, cancel := context.WithTimeout(context.WithoutCancel(ctx), revokeTimeout)
			defer cancel()
			// Others take a record that goes without this word for one whose lease has lapsed.
			if last := r.Member(); last.GetDraining() != self.GetDraining() {
				_ = v.put(leaving, last, lease.ID)
			}
			_, _ = client.Revoke(leaving, lease.ID)
		}
	}()
	if err := v.put(setup, self, lease.ID); err != nil {
		return err
	}
	renewals, err := client.KeepAlive(holding, lease.ID)
	if err != nil {
		return etcdkv.Failed("keep the lease", err)
	}
	registered()
	for {
		select {
		case _, held := <-renewals:
			if !held {
				return errors.New("the lease has expired")
			}
		case <-r.Changed:
			next := r.Member()
			if err := v.put(ctx, next, lease.ID); err != nil {
				return err
			}
			self = next
		case <-changed:
			switch listed := v.Now().listed[keyOf(self)]; {
			case listed == nil:
				return errors.New("the member's key is gone")
			case listed.GetPeerAddress() != self.GetPeerAddress():
				v.mirror.Log.Error("another node has taken this id; give each its own --id", "other", listed.GetPeerAddress())
			}
		}
	}
}

// put returns once the view holds the record.
func (v *View) put(ctx context.Context, self *nodev1.Member, lease clientv3.LeaseID) error {
	value, err := proto.Marshal(self)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, etcdkv.Timeout)
	defer cancel()
	put, err := v.mirror.Client.Put(ctx, etcdkv.Members+role.Name(self.GetRole())+"/"+self.GetId(), string(value), clientv3.WithLease(lease))
	if err == nil {
		err = v.Await(ctx, put.Header.Revision)
	}
	if err != nil {
		return etcdkv.Failed("register", err)
	}
	return nil
}
