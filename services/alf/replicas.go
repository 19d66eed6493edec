package alf

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/membership"
	"github.com/spancast/spancast/internal/node"
	"github.com/spancast/spancast/internal/placement"
	"github.com/spancast/spancast/internal/role"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	nodev1 "github.com/spancast/spancast/pkg/api/node/v1"
	yvv1 "github.com/spancast/spancast/pkg/api/yv/v1"
)

const (
	// awayTime is how long a COF may be gone before its masters are copied again. A restart takes less.
	awayTime = 10 * time.Minute
	// The whole catalogue is looked through every surveyEvery, and when the COFs change.
	surveyEvery = time.Minute
	// replicasAtOnce copies are under way, and their orders are repeated every orderEvery.
	replicasAtOnce, orderEvery = 8, 500 * time.Millisecond
)

// replicator keeps each master that is on a plain disk on several COFs. Only the ALF that has run
// longest gives orders, but they are safe to repeat.
type replicator struct {
	*placer
	node   *node.Node
	copies int
	wake   chan struct{}
	// seen has the time at which each COF was last running, and started is for those that never were.
	seen    map[string]time.Time
	started time.Time
	ordered map[asset.Key]struct{}

	mu      sync.Mutex
	unknown map[asset.Key]struct{}
}

func keepReplicas(n *node.Node, p *placer, copies int) {
	r := &replicator{
		placer: p, node: n, copies: copies, wake: make(chan struct{}, 1), started: time.Now(),
		seen: map[string]time.Time{}, ordered: map[asset.Key]struct{}{}, unknown: map[asset.Key]struct{}{},
	}
	p.assets.Changed = r.consider
	n.Go(r.run)
}

func (r *replicator) consider(key asset.Key) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.unknown[key] = struct{}{}
	select {
	case r.wake <- struct{}{}:
	default:
	}
}

func (p *placer) runningCOFs() []*nodev1.Member {
	return slices.DeleteFunc(p.view.Now().Members(membership.Selector{Role: role.COF}), p.peers.Down)
}

func (r *replicator) origins() placement.Origins {
	o := placement.Origins{Running: r.runningCOFs(), Copies: r.copies, Expected: func(holder string) bool {
		return time.Since(cmp.Or(r.seen[holder], r.started)) < awayTime
	}}
	for _, m := range o.Running {
		r.seen[m.GetId()] = time.Now()
	}
	return o
}

func (r *replicator) leads() bool {
	now := r.view.Now()
	alfs := slices.DeleteFunc(now.Members(membership.Selector{Role: role.ALF}), func(m *nodev1.Member) bool {
		return !now.Listed(m) || m.GetId() != r.node.Config.ID && r.peers.Down(m)
	})
	return len(alfs) > 0 && slices.MinFunc(alfs, func(a, b *nodev1.Member) int { return a.GetStartedAt().AsTime().Compare(b.GetStartedAt().AsTime()) }).GetId() == r.node.Config.ID
}

func (r *replicator) run(ctx context.Context) error {
	var surveyed time.Time
	var then []*nodev1.Member
	for {
		if o := r.origins(); len(o.Running) < 2 || !r.leads() {
			then = nil
			r.mu.Lock()
			r.unknown = map[asset.Key]struct{}{}
			r.mu.Unlock()
		} else {
			if !slices.Equal(o.Running, then) || time.Since(surveyed) > surveyEvery {
				then, surveyed = o.Running, time.Now()
				_ = r.assets.Each(ctx, func(a *commonv1.Asset) { // which fails only when ctx ends
					if o.NextReplica(a) != "" {
						r.consider(asset.KeyOf(a.GetKey()))
					}
				})
			}
			r.round(ctx, o)
		}
		select {
		case <-ctx.Done():
			return nil
		case <-r.wake:
		case <-time.After(orderEvery):
		}
	}
}

// round repeats the orders that are open, and gives new ones in place of those that are done.
func (r *replicator) round(ctx context.Context, o placement.Origins) {
	maps.DeleteFunc(r.ordered, func(key asset.Key, _ struct{}) bool { return !r.order(ctx, o, key) })
	for len(r.ordered) < replicasAtOnce {
		key, found := r.next()
		if !found {
			return
		}
		if r.order(ctx, o, key) {
			r.ordered[key] = struct{}{}
		}
	}
}

func (r *replicator) next() (asset.Key, bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for key := range r.unknown {
		delete(r.unknown, key)
		return key, true
	}
	return asset.Key{}, false
}

// order reports whether a copy is under way. One that fails is left to the next survey.
func (r *replicator) order(ctx context.Context, o placement.Origins, key asset.Key) bool {
	a := r.assets.Mirrored(key)
	cof := o.NextReplica(a)
	if cof == "" {
		return false
	}
	_, err := r.cof(cof).MakeReplica(ctx, &yvv1.MakeReplicaRequest{Asset: a})
	if err != nil && ctx.Err() == nil {
		r.log.Warn("cannot copy a master", "asset", key, "to", cof, "error", err)
	}
	return err == nil
}

func (s yvServer) AddReplica(ctx context.Context, r *yvv1.AddReplicaRequest) (*yvv1.AddReplicaResponse, error) {
	return &yvv1.AddReplicaResponse{}, s.assets.AddReplica(ctx, asset.KeyOf(r.GetKey()), r.GetVersion(), r.GetCof())
}

func (s yvServer) CountSoleMasters(ctx context.Context, r *yvv1.CountSoleMastersRequest) (*yvv1.CountSoleMastersResponse, error) {
	others := placement.Origins{Running: slices.DeleteFunc(s.runningCOFs(), func(m *nodev1.Member) bool { return m.GetId() == r.GetCof() })}
	sole := &yvv1.CountSoleMastersResponse{}
	return sole, s.assets.Each(ctx, func(a *commonv1.Asset) {
		if slices.Contains(a.GetCofs(), r.GetCof()) && !others.Safe(a.GetCofs()) {
			sole.Count++
		}
	})
}
