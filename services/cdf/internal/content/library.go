// Package content is what a CDF has to deliver: it finds assets, acquires them into the store, and
// reports its copies.
package content

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/maypok86/otter/v2"
	"google.golang.org/protobuf/proto"

	"github.com/spancast/spancast/internal/answers"
	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/changelog"
	"github.com/spancast/spancast/internal/membership"
	"github.com/spancast/spancast/internal/node"
	"github.com/spancast/spancast/internal/partner"
	"github.com/spancast/spancast/internal/report"
	"github.com/spancast/spancast/internal/role"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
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
	store    *store.Disks
	copies   *copies
	ccf      ypv1.CcfPlacementServiceClient
	titles   *answers.Kept[*Title]

	// placing keeps deployments and removals apart. retired has the versions that have just left the catalogue.
	placing sync.Mutex
	retired *otter.Cache[asset.Key, changelog.Entry]

	// announcing has the time of the last try to list each upload, and is guarded by placing.
	announcing map[store.Name]time.Time

	harmed chan struct{}
	wishes chan wish
	wished sync.Map // of store.Name

	// packaging has a token for each file that is being packaged, and packaged counts those that were.
	packaging chan struct{}
	packaged  atomic.Uint64
}

// Open opens the store, and keeps facts up to date with its copies.
func Open(n *node.Node, partners *partner.Links, disks store.DisksConfig, facts *report.Table) (l *Library, err error) {
	controllers := n.Peers.To(membership.Selector{Role: role.CCF, Cluster: n.Config.Cluster})
	l = &Library{
		node: n, partners: partners, copies: &copies{self: n.Ref(), facts: facts}, ccf: ypv1.NewCcfPlacementServiceClient(controllers),
		announcing: map[store.Name]time.Time{}, harmed: make(chan struct{}, 1), wishes: make(chan wish, maxWishes), packaging: make(chan struct{}, maxPackagings),
		retired: otter.Must(&otter.Options[asset.Key, changelog.Entry]{
			MaximumSize: changelog.Length, ExpiryCalculator: otter.ExpiryWriting[asset.Key, changelog.Entry](staleTime),
		}),
	}
	disks.Changed, disks.Damaged, disks.Failed = l.copies.stored, l.damaged, l.diskFailed
	if l.store, err = store.OpenDisks(disks); err != nil {
		return nil, err
	}
	n.OnClose(l.store.Close)
	for _, pin := range l.store.Pins() {
		l.reportPin(pin)
	}
	l.titles = answers.New(n.View, l.ask(ypv1.NewCcfServiceClient(controllers)))
	for range maxAcquisitions {
		n.Go(l.acquire)
	}
	n.Go(l.mend)
	n.Go(l.store.Run)
	l.tendUploads()
	l.instrument(n)
	return l, nil
}

func (l *Library) instrument(n *node.Node) {
	stats := &l.store.Stats
	n.Gauge("spancast_store_bytes", "Space that the store takes.", l.StoredBytes)
	n.Gauge("spancast_store_deployed_bytes", "Space that is set aside for deployed copies.", func() int64 { return l.store.Sum((*store.Store).PinnedBytes) })
	n.Counter("spancast_store_filled_bytes_total", "Bytes acquired and stored.", stats.FilledBytes.Load)
	n.Counter("spancast_store_passed_bytes_total", "Bytes acquired that the store could not take.", stats.PassedBytes.Load)
	n.Counter("spancast_store_evictions_total", "Items evicted to make room.", stats.Evictions.Load)
	n.Counter("spancast_store_damaged_slices_total", "Stored slices that failed their checksum.", stats.DamagedSlices.Load)
	n.Counter("spancast_store_scrubbed_bytes_total", "Stored bytes verified in the background.", stats.ScrubbedBytes.Load)
	n.Counter("spancast_packagings_total", "HLS and DASH files packaged.", l.packaged.Load)
	n.OnStatus(func(s *nodev1.Status) {
		for _, err := range l.store.Problems() {
			s.Problems = append(s.Problems, err.Error())
		}
	})
}

// StoredBytes returns the space that the store takes.
func (l *Library) StoredBytes() int64 { return l.store.Sum((*store.Store).Bytes) }

// StoreSize returns the most that it may take, on the disks that are in use.
func (l *Library) StoreSize() int64 { return l.store.Sum((*store.Store).Size) }

// Find returns what a key names now. It asks the CCF unless the answer is kept (7.1.2.3).
func (l *Library) Find(ctx context.Context, key asset.Key) (*Title, error) {
	return l.titles.Get(ctx, key)
}

// FollowRemovals drops each asset that leaves the catalogue (7.10), after telling removed. The
// first news is the whole log, so a CDF catches up before it serves.
func (l *Library) FollowRemovals(removed func(asset.Key)) {
	done := l.store.Mark(changeMark)
	l.node.View.Subscribe(func(news membership.News) {
		if news.Whole {
			done = l.follows(news.Changes, done)
		}
		for _, change := range news.Changes {
			if change.Number <= done || news.Whole && l.outdates(change) {
				continue
			}
			if change.Kind == changelog.Removed {
				removed(change.Key())
			}
			if err := l.retire(change); err != nil {
				l.node.Log.Error("cannot drop a removed asset", "asset", change.Key(), "error", err)
			}
		}
		if count := len(news.Changes); count > 0 {
			done = max(done, news.Changes[count-1].Number)
		}
		if news.Whole || len(news.Changes) > 0 {
			for s := range l.store.Each() {
				s.SetMark(changeMark, done)
			}
		}
	})
}

// follows returns the number of the last entry of a whole log that has been acted on. It drops the kept
// records if some entries may have been missed.
func (l *Library) follows(log []changelog.Entry, done int64) int64 {
	first, last := int64(1), int64(0)
	if len(log) > 0 {
		first, last = log[0].Number, log[len(log)-1].Number
	}
	if first > done+1 || last < done {
		if err := l.store.DropNotes(); err != nil {
			l.node.Log.Error("cannot drop the kept records", "error", err)
		}
	}
	if last < done { // it is the log of another etcd, or of a restored one
		return 0
	}
	return done
}

// outdates reports whether a pinned copy is of a later asset under the entry's id. A disk that has been
// away has old entries acted on again, and an upload must not be lost to them.
func (l *Library) outdates(change changelog.Entry) bool {
	group := change.Key().String()
	return change.Kind == changelog.Removed && slices.ContainsFunc(l.store.Of(group).PinsOf(group), func(pin store.Pin) bool {
		a := &commonv1.Asset{}
		return proto.Unmarshal(noteOf(pin).record, a) == nil && a.GetVersion() != change.Version && a.GetIngestedAt().AsTime().After(change.Time)
	})
}
