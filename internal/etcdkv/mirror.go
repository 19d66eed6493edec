package etcdkv

import (
	"context"
	"errors"
	"log/slog"
	"sync/atomic"
	"time"

	"go.etcd.io/etcd/api/v3/mvccpb"
	clientv3 "go.etcd.io/etcd/client/v3"
)

const (
	listPage    = 2000
	relistPause = 250 * time.Millisecond
	probeEvery  = 5 * time.Second
)

// Update is news of a prefix, up to and including Revision.
type Update struct {
	// Whole says that Events is all there is, and replaces what was known.
	Whole bool
	// Events are in the order of their revisions, or of their keys when Whole is set.
	Events   []*clientv3.Event
	Revision int64
}

// Mirror follows one prefix.
type Mirror struct {
	Client *clientv3.Client
	Prefix string
	// Apply is called by one goroutine.
	Apply func(Update)
	Log   *slog.Logger

	problem atomic.Pointer[error]
}

// Problem says why the mirror may be behind. It is nil while etcd answers.
func (m *Mirror) Problem() error {
	if err := m.problem.Load(); err != nil {
		return *err
	}
	return nil
}

// Run lists the prefix and watches it until ctx ends. It lists again whenever the watch cannot
// go on, as after a compaction.
func (m *Mirror) Run(ctx context.Context) {
	for {
		revision, err := m.list(ctx)
		if m.note(ctx, err); err == nil {
			m.Log.Debug("the etcd watch ended", "prefix", m.Prefix, "error", m.watch(ctx, revision))
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(relistPause):
		}
	}
}

func (m *Mirror) note(ctx context.Context, err error) {
	if ctx.Err() != nil {
		return
	}
	if err != nil {
		err = Failed("follow "+m.Prefix, err)
	}
	was := m.Problem()
	m.problem.Store(&err)
	switch {
	case err != nil && was == nil:
		m.Log.Warn("etcd does not answer; still trying", "etcd", m.Client.Endpoints(), "error", err)
	case err == nil && was != nil:
		m.Log.Info("etcd answers again")
	}
}

func (m *Mirror) list(ctx context.Context) (revision int64, err error) {
	var events []*clientv3.Event
	from, end := m.Prefix, clientv3.GetPrefixRangeEnd(m.Prefix)
	for {
		page, err := m.get(ctx, from, clientv3.WithRange(end), clientv3.WithLimit(listPage), clientv3.WithRev(revision))
		if err != nil {
			return 0, err
		}
		if revision == 0 {
			revision = page.Header.Revision
		}
		for _, kv := range page.Kvs {
			events = append(events, &clientv3.Event{Type: mvccpb.PUT, Kv: kv})
			from = string(kv.Key) + "\x00"
		}
		if !page.More {
			m.Apply(Update{Whole: true, Events: events, Revision: revision})
			return revision, nil
		}
	}
}

func (m *Mirror) get(ctx context.Context, key string, options ...clientv3.OpOption) (*clientv3.GetResponse, error) {
	ctx, cancel := context.WithTimeout(ctx, Timeout)
	defer cancel()
	return m.Client.Get(ctx, key, options...)
}

func (m *Mirror) watch(ctx context.Context, revision int64) error {
	// Requiring a leader ends a watch on a member that is cut off from the others.
	watching, cancel := context.WithCancel(clientv3.WithRequireLeader(ctx))
	defer cancel()
	changes := m.Client.Watch(watching, m.Prefix, clientv3.WithPrefix(), clientv3.WithRev(revision+1), clientv3.WithFragment())
	probe := time.NewTicker(probeEvery)
	defer probe.Stop()
	for {
		select {
		case change, open := <-changes:
			if err := change.Err(); err != nil || !open {
				return err
			}
			if len(change.Events) > 0 {
				revision = change.Events[len(change.Events)-1].Kv.ModRevision
				m.Apply(Update{Events: change.Events, Revision: revision})
			}
		case <-probe.C:
			// A watch stays silent both while etcd is away and after a restore to an older revision.
			answer, err := m.get(ctx, m.Prefix)
			if m.note(ctx, err); err == nil && answer.Header.Revision < revision {
				return errors.New("etcd went back to an older revision")
			}
		}
	}
}
