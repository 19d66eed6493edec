// Package content is what a CDF has to deliver: it finds assets, acquires them into the store, and
// reports its copies.
package content

import (
	"context"
	"sync"
	"sync/atomic"

	"github.com/spancast/spancast/internal/answers"
	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/changelog"
	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/membership"
	"github.com/spancast/spancast/internal/node"
	"github.com/spancast/spancast/internal/report"
	"github.com/spancast/spancast/internal/role"
	nodev1 "github.com/spancast/spancast/pkg/api/node/v1"
	ypv1 "github.com/spancast/spancast/pkg/api/yp/v1"
	"github.com/spancast/spancast/services/cdf/internal/store"
)

// changeMark is the store's mark for the last entry of the change log that it has acted on.
const changeMark = "changelog"

// Library is one CDF's content.
type Library struct {
	node    *node.Node
	store   *store.Store
	origins origins
	titles  *answers.Kept[*Title]

	wishes chan wish
	wished sync.Map // of store.Name

	// packaging has a token for each file that is being packaged, and packaged counts those that were.
	packaging chan struct{}
	packaged  atomic.Uint64
}

// Open opens the store, and keeps facts up to date with its copies.
func Open(n *node.Node, dir string, maxBytes int64, facts *report.Table) (l *Library, err error) {
	self := n.Ref()
	l = &Library{node: n, origins: origins{n.View, n.Peers}, wishes: make(chan wish, maxWishes), packaging: make(chan struct{}, maxPackagings)}
	l.store, err = store.Open(store.Config{Dir: dir, MaxBytes: maxBytes, Log: n.Log, Changed: func(name store.Name, holding store.Holding) {
		held, isCopy := copyOf(name)
		held.Cdf, held.Complete = self, holding == store.All
		switch {
		case !isCopy:
		case holding == store.None:
			facts.Withdraw(report.OfCopy(held))
		default:
			facts.Set(report.OfCopy(held))
		}
	}})
	if err != nil {
		return nil, err
	}
	n.OnClose(l.store.Close)
	ccf := ypv1.NewCcfServiceClient(n.Peers.To(membership.Selector{Role: role.CCF, Cluster: self.GetCluster()}))
	l.titles = answers.New(n.View, func(ctx context.Context, key asset.Key, minRevision int64) (*Title, error) {
		found, err := ccf.GetAsset(ctx, &ypv1.GetAssetRequest{Key: key.Proto(), MinRevision: minRevision})
		if err != nil {
			return nil, err
		}
		return l.Title(found.GetAsset()), nil
	})
	for range maxAcquisitions {
		n.Go(l.acquire)
	}
	l.instrument(n)
	return l, nil
}

func (l *Library) instrument(n *node.Node) {
	stats := &l.store.Stats
	n.Gauge("spancast_store_bytes", "Space that the store takes.", l.store.Bytes)
	n.Counter("spancast_store_filled_bytes_total", "Bytes acquired and stored.", stats.FilledBytes.Load)
	n.Counter("spancast_store_passed_bytes_total", "Bytes acquired that the store could not take.", stats.PassedBytes.Load)
	n.Counter("spancast_store_evictions_total", "Items evicted to make room.", stats.Evictions.Load)
	n.Counter("spancast_store_damaged_slices_total", "Stored slices that failed their checksum.", stats.DamagedSlices.Load)
	n.Counter("spancast_packagings_total", "HLS and DASH files packaged.", l.packaged.Load)
	n.OnStatus(func(s *nodev1.Status) {
		if err := l.store.Problem(); err != nil {
			s.Problems = append(s.Problems, err.Error())
		}
	})
}

// StoredBytes returns the space that the store takes.
func (l *Library) StoredBytes() int64 { return l.store.Bytes() }

// Find returns what a key names now. It asks the CCF unless the answer is kept (7.1.2.3).
func (l *Library) Find(ctx context.Context, key asset.Key) (*Title, error) {
	return l.titles.Get(ctx, key)
}

// CheckReachable refuses a title that this CDF neither has nor can acquire.
func (l *Library) CheckReachable(t *Title) error {
	for _, cof := range t.Asset.GetCofs() {
		if l.node.View.Now().Member(role.COF, cof) != nil {
			return nil
		}
	}
	media := t.OpenMedia()
	defer media.Close()
	if !media.Complete() {
		return fault.New(fault.Unavailable, "no COF that holds %q is running", t.Key.ID)
	}
	return nil
}

// FollowRemovals drops each asset that leaves the catalogue (7.10), after telling removed. The
// first news is the whole log, so a CDF catches up before it serves. Replaced versions are left to
// eviction, since sessions may still be playing them.
func (l *Library) FollowRemovals(removed func(asset.Key)) {
	done := l.store.Mark(changeMark)
	l.node.View.Subscribe(func(news membership.News) {
		// A log that ends before the mark is that of another etcd, or of a restored one.
		if count := len(news.Changes); news.Whole && (count == 0 || news.Changes[count-1].Number < done) {
			done = 0
		}
		for _, change := range news.Changes {
			if change.Number > done && change.Kind == changelog.Removed {
				removed(change.Key())
				if err := l.store.Drop(change.Key().String()); err != nil {
					l.node.Log.Error("cannot drop a removed asset", "asset", change.Key(), "error", err)
				}
			}
			done = max(done, change.Number)
		}
		if news.Whole || len(news.Changes) > 0 {
			l.store.SetMark(changeMark, done)
		}
	})
}
