package membership

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/url"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.etcd.io/etcd/server/v3/embed"
	"go.uber.org/zap"
	"google.golang.org/grpc"

	"github.com/spancast/spancast/internal/changelog"
	"github.com/spancast/spancast/internal/config"
	"github.com/spancast/spancast/internal/etcdkv"
	"github.com/spancast/spancast/internal/role"
	"github.com/spancast/spancast/internal/rpc"
	"github.com/spancast/spancast/internal/testtool"
	nodev1 "github.com/spancast/spancast/pkg/api/node/v1"
)

// world is a real etcd, and a view of it through a cable that can be pulled.
type world struct {
	t      *testing.T
	etcd   *clientv3.Client
	view   *View
	pulled atomic.Bool
}

func newWorld(t *testing.T) *world {
	t.Helper()
	t.Parallel()
	settings, anyPort := embed.NewConfig(), []url.URL{{Scheme: "http", Host: "127.0.0.1:0"}}
	settings.Dir, settings.ListenClientUrls, settings.ListenPeerUrls = t.TempDir(), anyPort, anyPort
	settings.ZapLoggerBuilder, settings.EnableGRPCGateway, settings.UnsafeNoFsync = embed.NewZapLoggerBuilder(zap.NewNop()), false, true
	member, err := embed.StartEtcd(settings)
	testtool.Must(t, err)
	t.Cleanup(member.Close)
	<-member.Server.ReadyNotify()

	w := &world{t: t}
	dial := func(options ...grpc.DialOption) *clientv3.Client {
		client, err := clientv3.New(clientv3.Config{Endpoints: []string{member.Clients[0].Addr().String()}, DialOptions: options, Logger: zap.NewNop()})
		testtool.Must(t, err)
		t.Cleanup(func() { _ = client.Close() })
		return client
	}
	w.etcd = dial()
	w.view = NewView(dial(rpc.Reconnect(), grpc.WithContextDialer(func(ctx context.Context, address string) (net.Conn, error) {
		conn, err := new(net.Dialer).DialContext(ctx, "tcp", address)
		return cable{conn, &w.pulled}, err
	})), slog.New(slog.DiscardHandler))
	w.background(w.view.Run)
	testtool.Must(t, w.view.Await(t.Context(), 1))
	return w
}

type cable struct {
	net.Conn
	pulled *atomic.Bool
}

func (c cable) Read(p []byte) (int, error) {
	if n, err := c.Conn.Read(p); !c.pulled.Load() {
		return n, err
	}
	return 0, io.EOF
}

func (c cable) Write(p []byte) (int, error) {
	if c.pulled.Load() {
		return 0, io.ErrClosedPipe
	}
	return c.Conn.Write(p)
}

func (w *world) background(work func(context.Context)) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() { work(ctx) })
	stop = func() {
		cancel()
		running.Wait()
	}
	w.t.Cleanup(stop)
	return stop
}

func (w *world) do(ops ...clientv3.Op) (revision int64) {
	w.t.Helper()
	result, err := w.etcd.Txn(w.t.Context()).Then(ops...).Commit()
	testtool.Must(w.t, err)
	return result.Header.Revision
}

func (w *world) listed() bool {
	w.t.Helper()
	answer, err := w.etcd.Get(w.t.Context(), etcdkv.Members+"cdf/c1-1")
	testtool.Must(w.t, err)
	return answer.Count > 0
}

func TestANodeRegistersAgainAfterLosingItsLeaseOrKey(t *testing.T) {
	w, ready := newWorld(t), make(chan struct{})
	leave := w.background(func(ctx context.Context) {
		self := func() *nodev1.Member { return &nodev1.Member{Role: role.CDF, Id: "c1-1"} }
		w.view.Register(ctx, Registration{Member: self, TTL: 2 * time.Second}, func() { close(ready) })
	})
	<-ready
	w.pulled.Store(true)
	testtool.Until(t, "the lease expires", func() bool { return !w.listed() })
	testtool.Until(t, "the view shows its problem", func() bool { return w.view.Problem() != nil })
	if w.view.Now().Member(role.CDF, "c1-1") == nil {
		t.Error("the view did not keep its last snapshot")
	}
	w.pulled.Store(false)
	testtool.Until(t, "the node is back", func() bool { return w.listed() && w.view.Problem() == nil })
	w.do(clientv3.OpDelete(etcdkv.Members + "cdf/c1-1"))
	testtool.Until(t, "the key is back", func() bool { return w.listed() })
	leave()
	testtool.Until(t, "the node has left", func() bool { return !w.listed() })
}

func TestAViewBehindACompactionIsReplacedWhole(t *testing.T) {
	const batches, batch = 45, 100 // more than two pages of a listing
	w := newWorld(t)
	testtool.Must(t, w.view.Await(t.Context(), w.do(clientv3.OpPut(etcdkv.Members+"alf/gone", ""))))
	w.pulled.Store(true)
	revision := w.do(clientv3.OpDelete(etcdkv.Members + "alf/gone"))
	for i := range batches {
		var puts []clientv3.Op
		for j := range batch {
			puts = append(puts, clientv3.OpPut(fmt.Sprintf("%scdf/%d-%d", etcdkv.Members, i, j), ""))
		}
		revision = w.do(puts...)
	}
	_, err := w.etcd.Compact(t.Context(), revision, clientv3.WithCompactPhysical())
	testtool.Must(t, err)
	w.pulled.Store(false)
	testtool.Until(t, "the view catches up", func() bool { return w.view.Now().Written == revision })
	if now := w.view.Now(); len(now.Members(Selector{})) != batches*batch || now.Member(role.ALF, "gone") != nil {
		t.Errorf("the view has %d members", len(now.Members(Selector{})))
	}
}

func TestAnUnreadableConfigurationLeavesTheLastOneServing(t *testing.T) {
	w := newWorld(t)
	value, err := config.Stored{Document: config.Document{Services: []config.Service{{Name: "web"}}}}.Encode()
	testtool.Must(t, err)
	w.do(clientv3.OpPut(etcdkv.ConfigKey, string(value)))
	testtool.Must(t, w.view.Await(t.Context(), w.do(clientv3.OpPut(etcdkv.ConfigKey, "damaged"))))
	_, err = w.view.Now().Config.Service("web")
	testtool.Must(t, err)
	testtool.WantError(t, w.view.Problem(), "read the stored configuration")
}

func TestAListingThatFollowsOnBringsOnlyTheNewChanges(t *testing.T) {
	w := newWorld(t)
	log := func(id string) int64 {
		_, writes, err := changelog.Append(t.Context(), w.etcd, changelog.Entry{Kind: changelog.Removed, ID: id, Time: time.Now()})
		testtool.Must(t, err)
		return w.do(writes...)
	}
	w.do(clientv3.OpPut(etcdkv.SessionKey, "key"))
	testtool.Must(t, w.view.Await(t.Context(), log("first")))

	var heard []string
	other := NewView(nil, slog.New(slog.DiscardHandler))
	other.Subscribe(func(news News) {
		for _, change := range news.Changes {
			heard = append(heard, fmt.Sprint(change.ID, " ", news.Whole))
		}
	})
	other.Adopt(w.view.Export(other.Revision()))
	if pages := w.view.Export(other.Revision()); pages != nil {
		t.Errorf("a view that is up to date was sent %v", pages)
	}
	testtool.Must(t, w.view.Await(t.Context(), log("second")))
	other.Adopt(w.view.Export(other.Revision()))
	testtool.Must(t, w.view.Await(t.Context(), w.do(clientv3.OpPut(etcdkv.SessionKey, "another CDN's"))))
	other.Adopt(w.view.Export(other.Revision()))
	if want := []string{"first true", "second false", "first true", "second true"}; !slices.Equal(heard, want) {
		t.Errorf("heard %q, want %q", heard, want)
	}
}
