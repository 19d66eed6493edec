package membership

import (
	"bytes"
	"cmp"
	"context"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"go.etcd.io/etcd/api/v3/mvccpb"
	clientv3 "go.etcd.io/etcd/client/v3"
	"google.golang.org/protobuf/proto"

	"github.com/spancast/spancast/internal/changelog"
	"github.com/spancast/spancast/internal/config"
	"github.com/spancast/spancast/internal/etcdkv"
	"github.com/spancast/spancast/internal/role"
	nodev1 "github.com/spancast/spancast/pkg/api/node/v1"
)

// News is what brought a new snapshot about.
type News struct {
	// Whole is set after a listing whose log does not follow on from the last entry seen. Changes is
	// then the whole log, and older entries may have been missed.
	Whole bool
	// Changes are in the order of their numbers.
	Changes []changelog.Entry
	// Members is set when a member came, went or changed.
	Members bool
}

// View is the latest Snapshot. It keeps the last one while etcd is away.
type View struct {
	mirror etcdkv.Mirror
	now    atomic.Pointer[Snapshot]

	// writing is held while a snapshot is made and announced, and guards the next three.
	writing sync.Mutex
	// stored is the state as etcd has it, by key.
	stored map[string]*mvccpb.KeyValue
	// unlisted are members that go on serving without etcd.
	unlisted map[memberKey]*nodev1.Member
	answers  func(*nodev1.Member) bool

	mu          sync.Mutex
	subscribers map[*func(News)]struct{}
	applied     int64
	advanced    chan struct{} // closed when applied moves
}

// NewView returns a view that is empty until Run has reached etcd.
func NewView(client *clientv3.Client, log *slog.Logger) *View {
	v := &View{subscribers: map[*func(News)]struct{}{}, advanced: make(chan struct{})}
	v.unlisted, v.answers = map[memberKey]*nodev1.Member{}, func(*nodev1.Member) bool { return false }
	v.mirror = etcdkv.Mirror{Client: client, Prefix: etcdkv.State, Apply: v.fromEtcd, Log: log}
	v.now.Store(&Snapshot{Config: config.Compile(config.Stored{})})
	return v
}

// Run follows etcd until ctx ends.
func (v *View) Run(ctx context.Context) { v.mirror.Run(ctx) }

// Now returns the latest snapshot.
func (v *View) Now() *Snapshot { return v.now.Load() }

// Problem says why the snapshot may be out of date, or is nil.
func (v *View) Problem() error { return cmp.Or(v.mirror.Problem(), v.Now().configProblem) }

// Subscribe has notify called after each new snapshot, and before Await sees its revision.
// notify must not wait for another node.
func (v *View) Subscribe(notify func(News)) (cancel func()) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.subscribers[&notify] = struct{}{}
	return func() {
		v.mu.Lock()
		defer v.mu.Unlock()
		delete(v.subscribers, &notify)
	}
}

// MembersChanged returns a channel that is ready whenever the members have changed since it was
// last read.
func (v *View) MembersChanged() (changed <-chan struct{}, cancel func()) {
	signal := make(chan struct{}, 1)
	return signal, v.Subscribe(func(news News) {
		if news.Members {
			select {
			case signal <- struct{}{}:
			default:
			}
		}
	})
}

// Await returns once the subscribers have acted on everything up to revision.
func (v *View) Await(ctx context.Context, revision int64) error {
	for {
		v.mu.Lock()
		applied, advanced := v.applied, v.advanced
		v.mu.Unlock()
		if applied >= revision {
			return nil
		}
		select {
		case <-advanced:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// Revision returns the revision up to which the view knows the state. It is 0 until that is loaded.
func (v *View) Revision() int64 {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.applied
}

func (v *View) fromEtcd(u etcdkv.Update) {
	v.writing.Lock()
	defer v.writing.Unlock()
	if !u.Whole {
		// A watch that goes on may tell again of what the view has had from another node.
		known := v.Revision()
		if u.Events = slices.DeleteFunc(u.Events, func(e *clientv3.Event) bool { return e.Kv.ModRevision <= known }); len(u.Events) == 0 {
			return
		}
	}
	v.apply(u)
}

// apply needs v.writing.
func (v *View) apply(u etcdkv.Update) {
	last := v.Now()
	next := *last
	news := News{Members: u.Whole}
	if u.Whole {
		v.stored = map[string]*mvccpb.KeyValue{}
		next = Snapshot{Config: last.Config, SessionKey: last.SessionKey, listed: map[memberKey]*nodev1.Member{}}
	}
	for _, event := range u.Events {
		if key := string(event.Kv.Key); event.Type == mvccpb.PUT {
			v.stored[key] = event.Kv
		} else {
			delete(v.stored, key)
		}
		next.Written = max(next.Written, event.Kv.ModRevision)
		if err := next.take(event, &news); err != nil {
			v.mirror.Log.Error("cannot read a value in etcd", "key", string(event.Kv.Key), "error", err)
		}
	}
	slices.SortFunc(news.Changes, func(a, b changelog.Entry) int { return cmp.Compare(a.Number, b.Number) })
	if len(news.Changes) > 0 {
		next.logEnd = news.Changes[len(news.Changes)-1]
	}
	if u.Whole {
		if v.stored[etcdkv.ConfigKey] == nil {
			next.Config = config.Compile(config.Stored{})
		}
		// What nodes keep of assets stays good through a new listing, unless it is of another etcd.
		sameCDN := last.SessionKey != nil && bytes.Equal(v.stored[etcdkv.SessionKey].GetValue(), last.SessionKey)
		unseen, follows := changelog.After(news.Changes, last.logEnd)
		if news.Whole = !sameCDN || !follows; !news.Whole {
			news.Changes = unseen
		}
	}
	if news.Members {
		v.keepLapsed(last, &next)
	}
	v.publish(&next, news)

	v.mu.Lock()
	defer v.mu.Unlock()
	v.applied = u.Revision
	close(v.advanced)
	v.advanced = make(chan struct{})
}

// publish needs v.writing.
func (v *View) publish(next *Snapshot, news News) {
	if news.Members {
		next.members = map[memberKey]*nodev1.Member{}
		maps.Copy(next.members, next.listed)
		maps.Copy(next.members, v.unlisted)
	}
	v.now.Store(next)
	v.mu.Lock()
	subscribers := slices.Collect(maps.Keys(v.subscribers))
	v.mu.Unlock()
	for _, notify := range subscribers {
		(*notify)(news)
	}
}

// take applies one event to a snapshot that nobody has seen yet.
func (s *Snapshot) take(event *clientv3.Event, news *News) error {
	key, value, put := string(event.Kv.Key), event.Kv.Value, event.Type == mvccpb.PUT
	switch {
	case strings.HasPrefix(key, etcdkv.Members):
		if !news.Members {
			s.listed, news.Members = maps.Clone(s.listed), true
		}
		name, id, _ := strings.Cut(key[len(etcdkv.Members):], "/")
		delete(s.listed, memberKey{role.Parse(name), id})
		if put {
			member := &nodev1.Member{}
			if err := proto.Unmarshal(value, member); err != nil {
				return err
			}
			s.listed[memberKey{role.Parse(name), id}] = member
		}
	case key == etcdkv.ConfigKey && put:
		var stored config.Stored
		if stored, s.configProblem = config.Decode(value); s.configProblem != nil {
			return s.configProblem
		}
		s.Config, s.Configured = config.Compile(stored), event.Kv.ModRevision
	case key == etcdkv.ConfigKey:
		s.Config, s.Configured, s.configProblem = config.Compile(config.Stored{}), 0, nil
	case key == etcdkv.SessionKey && put:
		s.SessionKey = value
	case strings.HasPrefix(key, etcdkv.Changes) && put:
		entry, err := changelog.Decode(value)
		if err != nil {
			return err
		}
		news.Changes = append(news.Changes, entry)
		s.LastChange = max(s.LastChange, event.Kv.ModRevision)
	}
	return nil
}
