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

// Register keeps self in etcd, on a lease of ttl, until ctx ends; then it withdraws it. It
// registers again whenever the lease or the key is lost. first is called once, when the view
// holds self.
func (v *View) Register(ctx context.Context, self *nodev1.Member, ttl time.Duration, first func()) {
	var lastErr string
	for {
		err := v.holdLease(ctx, self, ttl, func() {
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

func (v *View) holdLease(ctx context.Context, self *nodev1.Member, ttl time.Duration, registered func()) error {
	client := v.mirror.Client
	value, err := proto.Marshal(self)
	if err != nil {
		return err
	}
	changed, unsubscribe := v.MembersChanged()
	defer unsubscribe()
	holding, release := context.WithCancel(ctx)
	defer release()
	setup, cancel := context.WithTimeout(ctx, etcdkv.Timeout)
	defer cancel()

	lease, err := client.Grant(setup, int64(ttl.Seconds()))
	if err != nil {
		return etcdkv.Failed("take a lease", err)
	}
	defer func() {
		// Only a node that leaves revokes. Otherwise its key stays until the next lease takes it over.
		if ctx.Err() != nil {
			leaving, cancel := context.WithTimeout(context.WithoutCancel(ctx), revokeTimeout)
			defer cancel()
			_, _ = client.Revoke(leaving, lease.ID)
		}
	}()
	put, err := client.Put(setup, etcdkv.Members+role.Name(self.GetRole())+"/"+self.GetId(), string(value), clientv3.WithLease(lease.ID))
	if err == nil {
		err = v.Await(setup, put.Header.Revision)
	}
	if err != nil {
		return etcdkv.Failed("register", err)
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
		case <-changed:
			switch listed := v.Now().Member(self.GetRole(), self.GetId()); {
			case listed == nil:
				return errors.New("the member's key is gone")
			case listed.GetPeerAddress() != self.GetPeerAddress():
				v.mirror.Log.Error("another node has taken this id; give each its own --id", "other", listed.GetPeerAddress())
			}
		}
	}
}
