package ims

import (
	"context"
	"encoding/json"
	"slices"
	"sync"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/spancast/spancast/internal/etcdkv"
	"github.com/spancast/spancast/internal/membership"
	"github.com/spancast/spancast/internal/role"
	cuv1 "github.com/spancast/spancast/pkg/api/cu/v1"
	nodev1 "github.com/spancast/spancast/pkg/api/node/v1"
)

const (
	// maxDuties is how many BYEs and re-INVITEs are under way. Further events wait in the watch.
	maxDuties = 1024
	// retryPause follows a failure of the watch or of etcd, and storePause each write to etcd.
	retryPause = 250 * time.Millisecond
	storePause = 100 * time.Millisecond
)

// leader returns the id of the replica that acts on events: of those that speak SIP, the one that
// has run longest. So the lead moves only when its holder goes.
func leader(members []*nodev1.Member) string {
	members = slices.DeleteFunc(members, func(m *nodev1.Member) bool { return m.GetAddresses()[addressName] == "" })
	if len(members) == 0 {
		return ""
	}
	return slices.MinFunc(members, func(a, b *nodev1.Member) int { return a.GetStartedAt().AsTime().Compare(b.GetStartedAt().AsTime()) }).GetId()
}

// leadInTurn leads whenever this replica is the leader, until ctx ends.
func (a *agent) leadInTurn(ctx context.Context) {
	changed, unsubscribe := a.node.View.MembersChanged()
	defer unsubscribe()
	listed := func() []*nodev1.Member {
		now := a.node.View.Now()
		return slices.DeleteFunc(now.Members(membership.Selector{Role: role.IPTV}), func(m *nodev1.Member) bool { return !now.Listed(m) })
	}
	await := func(leading bool) bool {
		for (leader(listed()) == a.node.Config.ID) != leading {
			select {
			case <-changed:
			case <-ctx.Done():
				return false
			}
		}
		return ctx.Err() == nil
	}
	// Until this run has registered, the view may show the last one of the same id.
	select {
	case <-a.node.Ready:
	case <-ctx.Done():
	}
	for await(true) {
		term, end := context.WithCancel(ctx)
		var leading sync.WaitGroup
		leading.Go(func() { a.lead(term) })
		await(false)
		end()
		leading.Wait()
	}
}

// lead does the duties that events bring, from where the last leader stopped.
func (a *agent) lead(ctx context.Context) {
	p, err := a.loadProgress(ctx)
	for ; err != nil; p, err = a.loadProgress(ctx) {
		if !pause(ctx, retryPause) {
			return
		}
	}
	a.node.Log.Info("this replica now sends the CDN's BYEs and re-INVITEs")
	duties := newCrew(ctx, maxDuties)
	var storing sync.WaitGroup
	storing.Go(func() {
		for pause(duties.ctx, storePause) {
			a.storeProgress(duties.ctx, p)
		}
	})
	for ok := true; ok; ok = pause(ctx, retryPause) {
		a.node.Log.Debug("the watch for SIP has ended", "error", a.watch(ctx, p, duties))
	}
	duties.stop(grace)
	storing.Wait()
	a.storeProgress(context.WithoutCancel(ctx), p)
}

func (a *agent) watch(ctx context.Context, p *progress, duties *crew) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	events, err := a.sessions.cu.WatchEvents(ctx, &cuv1.WatchEventsRequest{Since: timestamppb.New(time.Now().Add(-lookBack))})
	for err == nil {
		var next *cuv1.WatchEventsResponse
		next, err = events.Recv()
		e := next.GetEvent()
		if duty := a.duty(e); duty != nil && p.begin(e, time.Now()) {
			err = duties.start(ctx, func(ctx context.Context) {
				if duty(ctx); ctx.Err() == nil { // the next leader does again what was cut short
					p.finish(e)
				}
			})
		}
	}
	return err
}

func (a *agent) loadProgress(ctx context.Context) (*progress, error) {
	ctx, cancel := context.WithTimeout(ctx, etcdkv.Timeout)
	defer cancel()
	found, err := a.node.Etcd.Get(ctx, etcdkv.SIPProgress)
	if err != nil {
		return nil, err
	}
	var marks map[string]mark
	for _, kv := range found.Kvs {
		a.warn("cannot read how far the last leader came; peers may be told again", json.Unmarshal(kv.Value, &marks))
	}
	return newProgress(marks), nil
}

// storeProgress leaves p for the next call if etcd is away.
func (a *agent) storeProgress(ctx context.Context, p *progress) {
	ctx, cancel := context.WithTimeout(ctx, etcdkv.Timeout)
	defer cancel()
	p.store(time.Now(), func(marks map[string]mark) error {
		value, err := json.Marshal(marks)
		if err == nil {
			_, err = a.node.Etcd.Put(ctx, etcdkv.SIPProgress, string(value))
		}
		return err
	})
}
