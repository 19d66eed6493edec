// Package content is what a CDF has to deliver: it finds assets, acquires them into the store, and
// reports its copies.
package content

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/maypok86/otter/v2"

	"github.com/spancast/spancast/internal/answers"
	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/changelog"
	"github.com/spancast/spancast/internal/membership"
	"github.com/spancast/spancast/internal/node"
	"github.com/spancast/spancast/internal/partner"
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
	node     *node.Node
	partners *partner.Links
	store    *store.Store
	copies   *copies
	ccf      ypv1.CcfPlacementServiceClient
	titles   *answers.Kept[*Title]

	// placing keeps deployments and removals apart. retired has the versions that have just left the catalogue.
	placing sync.Mutex
	retired *otter.Cache[asset.Key, changelog.Entry]

	// announcing has the time of the last try to list each upload, and is guarded by placing.
	announcing map[store.Name]time.Time

	wishes chan wish
	wished sync.Map // of store.Name

	// packaging has a token for each file that is being packaged, and packaged counts those that were.
	packaging chan struct{}
	packaged  atomic.Uint64
}

// Open opens the store, and keeps facts up to date with its copies.
func Open(n *node.Node, partners *partner.Links, dir string, maxBytes int64, facts *report.Table) (l *Library, err error) {
	controllers := n.Peers.To(membership.Selector{Role: role.CCF, Cluster: n.Config.Cluster})
	l = &Library{
		node: n, partners: partners, copies: &copies{self: n.Ref(), facts: facts}, ccf: ypv1.NewCcfPlacementServiceClient(controllers),
		announcing: map[store.Name]time.Time{}, wishes: make(chan wish, maxWishes), packaging: make(chan struct{}, maxPackagings),
		retired: otter.Must(&otter.Options[asset.Key, changelog.Entry]{
			MaximumSize: changelog.Length, ExpiryCalculator: otter.ExpiryWriting[asset.Key, changelog.Entry](staleTime),
		}),
	}
	l.store, err = store.Open(store.Config{Dir: dir, MaxBytes: maxBytes, Log: n.Log, Changed: l.copies.stored})
	if err != nil {
		return nil, err
	}
	n.OnClose(l.store.Close)
	for _, pin := range l.store.Pins() {
		l.reportPin(pin)
	}
	ccf := ypv1.NewCcfServiceClient(controllers)
	l.titles = answers.New(n.View, func(ctx context.Context, key asset.Key, minRevision int64) (*Title, error) {
		found, err := ccf.GetAsset(ctx, &ypv1.GetAssetRequest{Key: key.Proto(), MinRevision: minRevision})
		if err != nil {
			return nil, err
		}
		return l.Title(found.GetAsset(), nil), nil
	})
	for range maxAcquisitions {
		n.Go(l.acquire)
	}
	n.Go(l.mend)
	l.tendUploads()
	l.instrument(n)
	return l, nil
}

func (l *Library) instrument(n *node.Node) {
	stats := &l.store.Stats
	n.Gauge("spancast_store_bytes", "Space that the store takes.", l.store.Bytes)
	n.Gauge("spancast_store_deployed_bytes", "Space that is set aside for deployed copies.", l.store.PinnedBytes)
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

// FollowRemovals drops each asset that leaves the catalogue (7.10), after telling removed. The
// first news is the whole log, so a CDF catches up before it serves.
func (l *Library) FollowRemovals(removed func(asset.Key)) {
	done := l.store.Mark(changeMark)
	l.node.View.Subscribe(func(news membership.News) {
		// A log that ends before the mark is that of another etcd, or of a restored one.
		if count := len(news.Changes); news.Whole && (count == 0 || news.Changes[count-1].Number < done) {
			done = 0
		}
		for _, change := range news.Changes {
			if change.Number > done && (change.Kind == changelog.Removed || change.Kind == changelog.Replaced) {
				if change.Kind == changelog.Removed {
					removed(change.Key())
				}
				if err := l.retire(change); err != nil {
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
