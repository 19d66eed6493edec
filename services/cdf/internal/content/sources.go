package content

import (
	"context"
	"iter"
	"slices"
	"sync"
	"time"

	"google.golang.org/grpc"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/config"
	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/membership"
	"github.com/spancast/spancast/internal/role"
	"github.com/spancast/spancast/internal/selection"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	nodev1 "github.com/spancast/spancast/pkg/api/node/v1"
	ypv1 "github.com/spancast/spancast/pkg/api/yp/v1"
)

const (
	// holdersTime is how long an answer about other CDFs' copies is used.
	holdersTime = 2 * time.Second
	// holdersTimeout keeps a CCF that hangs from holding up a fetch from the origin.
	holdersTimeout = time.Second
	// centreTries is how many CDFs of a centre cache are asked before the COFs.
	centreTries = 2
)

// source is a node that may have a title's slices.
type source struct {
	node membership.Selector
	// address is set, in place of the node's id, for one of the asset's partner CDN.
	address string
	// fill has it acquire what it lacks.
	fill bool
}

// sources says where one title's slices come from.
type sources struct {
	library *Library
	asset   *commonv1.Asset
	// named are the CDFs that came with the session or the order.
	named []string

	mu      sync.Mutex
	holders *ypv1.LocateCopiesResponse
	asked   time.Time
}

// inOrder gives the nodes to try, each once. This is the one place that decides it:
//
//  1. the CDFs that were named, or else, for a service that relays, those that have a copy (7.9.4.1)
//  2. the service's centre cache (7.9.4.2)
//  3. the COFs that the record names
//  4. for an asset of a partner CDN, that CDN's nodes (annex D)
//  5. the other COFs, since the record may be older than a second ingest of the same bytes
//  6. the CDFs that have a copy, which is all there is once the master has gone (7.10.4)
func (s *sources) inOrder(ctx context.Context) iter.Seq[source] {
	return func(yield func(source) bool) {
		self, now, key := s.library.node.Config, s.library.node.View.Now(), asset.KeyOf(s.asset.GetKey())
		tried := map[source]bool{}
		offer := func(r role.Role, ids []string, fill bool) bool {
			for _, id := range ids {
				if next := (source{node: membership.Selector{Role: r, ID: id}, fill: fill}); !tried[next] && (r != role.CDF || id != self.ID) {
					if tried[next] = true; !yield(next) {
						return false
					}
				}
			}
			return true
		}
		policy, first := now.Config.Placement(key.Service), s.named
		if len(first) == 0 && (policy.Relay == config.On || len(s.asset.GetCofs()) == 0) {
			first = s.findHolders(ctx).GetCdfs()
		}
		_ = offer(role.CDF, first, false) &&
			offer(role.CDF, s.centre(now), true) &&
			offer(role.COF, s.origins(now), false) &&
			s.offerPartner(ctx, yield) &&
			offer(role.COF, membership.IDs(now.Members(membership.Selector{Role: role.COF})), false) &&
			offer(role.CDF, s.findHolders(ctx).GetCdfs(), false)
	}
}

func (s *sources) offerPartner(ctx context.Context, yield func(source) bool) bool {
	return s.asset.GetPartner() == "" || !slices.ContainsFunc(s.findHolders(ctx).GetPartnerNodes(), func(n *commonv1.PartnerNode) bool {
		return !yield(source{node: membership.Selector{Role: n.GetRole()}, address: n.GetAddress()})
	})
}

func (s *sources) connect(to source) grpc.ClientConnInterface {
	if to.node.ID == "" {
		return s.library.partners.To(s.asset.GetPartner(), to.node.Role, to.address)
	}
	return s.library.node.Peers.To(to.node)
}

func count(holders *ypv1.LocateCopiesResponse) int {
	return len(holders.GetCdfs()) + len(holders.GetPartnerNodes())
}

// centre returns the CDFs of the centre cache that the asset belongs on. They themselves have none,
// so no fill waits for itself.
func (s *sources) centre(now *membership.Snapshot) []string {
	key := asset.KeyOf(s.asset.GetKey())
	cluster := string(now.Config.Placement(key.Service).CentreCache)
	if cluster == "" || cluster == s.library.node.Config.Cluster {
		return nil
	}
	ids := membership.IDs(now.Members(membership.Selector{Role: role.CDF, Cluster: cluster}))
	slices.SortFunc(ids, func(a, b string) int { return selection.ByHash(key.String(), a, b) })
	return ids[:min(len(ids), centreTries)]
}

// findHolders asks the CCF, and keeps to its last answer while that cannot say.
func (s *sources) findHolders(ctx context.Context) *ypv1.LocateCopiesResponse {
	s.mu.Lock()
	defer s.mu.Unlock()
	if count(s.holders) == 0 || time.Since(s.asked) > holdersTime {
		ctx, cancel := context.WithTimeout(ctx, holdersTimeout)
		defer cancel()
		found, err := s.library.ccf.LocateCopies(ctx, &ypv1.LocateCopiesRequest{Key: s.asset.GetKey(), Version: s.asset.GetVersion(), Reader: s.library.copies.self})
		if s.asked = time.Now(); err == nil {
			s.holders = found
		}
	}
	return s.holders
}

// CheckReachable refuses a title that this CDF neither has nor can acquire.
func (l *Library) CheckReachable(ctx context.Context, t *Title) error {
	now := l.node.View.Now()
	if len(now.Origins(t.Asset.GetCofs())) > 0 || l.copies.of(t.Key, t.Asset.GetVersion()).GetComplete() ||
		len(t.sources.named) > 0 || count(t.sources.findHolders(ctx)) > 0 {
		return nil
	}
	if t.Asset.GetPartner() != "" {
		return fault.New(fault.Unavailable, "the partner %s names no node that holds %q and listens for partners", t.Asset.GetPartner(), t.Key.ID)
	}
	return fault.New(fault.Unavailable, "no COF that holds %q is running, and no CDF with a copy", t.Key.ID)
}

// origins returns the COFs that have the master, in an order that spreads the CDFs over them. Those that
// are not running come last, so that one which is restarting is waited for.
func (s *sources) origins(now *membership.Snapshot) []string {
	running := now.Origins(s.asset.GetCofs())
	ids, reader := membership.IDs(running), s.library.node.Config.ID+s.asset.GetVersion()
	slices.SortFunc(ids, func(a, b string) int { return selection.ByHash(reader, a, b) })
	for _, holder := range s.asset.GetCofs() {
		if !slices.ContainsFunc(running, func(m *nodev1.Member) bool { return membership.HolderOf(m) == holder }) {
			ids = append(ids, holder)
		}
	}
	return ids
}
