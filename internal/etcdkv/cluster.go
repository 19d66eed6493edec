package etcdkv

import (
	"context"
	"fmt"
	"sync"

	"go.etcd.io/etcd/api/v3/etcdserverpb"
	clientv3 "go.etcd.io/etcd/client/v3"
)

// CheckOneCluster refuses endpoints that belong to different clusters, over which the state would be
// spread at random. It judges only those that answer in time.
func CheckOneCluster(ctx context.Context, client *clientv3.Client) error {
	endpoints := client.Endpoints()
	if len(endpoints) < 2 {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, Timeout)
	defer cancel()
	ids := make([]uint64, len(endpoints))
	var calls sync.WaitGroup
	for i, endpoint := range endpoints {
		calls.Go(func() {
			if conn, err := client.Dial(endpoint); err == nil {
				defer conn.Close()
				answer, _ := etcdserverpb.NewKVClient(conn).Range(ctx, &etcdserverpb.RangeRequest{Key: []byte(ChangeHead), Serializable: true})
				ids[i] = answer.GetHeader().GetClusterId()
			}
		})
	}
	calls.Wait()
	for i, id := range ids {
		for j, other := range ids[:i] {
			if id != 0 && other != 0 && id != other {
				return fmt.Errorf("--etcd: %s and %s belong to different etcd clusters; found them anew with the same --initial-cluster", endpoints[j], endpoints[i])
			}
		}
	}
	return nil
}
