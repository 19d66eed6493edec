package node

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/time/rate"
	"google.golang.org/grpc"
	"google.golang.org/protobuf/encoding/protojson"

	"github.com/spancast/spancast/internal/datadir"
	"github.com/spancast/spancast/internal/etcdkv"
	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/membership"
	"github.com/spancast/spancast/internal/rpc"
)

const (
	startPause   = 250 * time.Millisecond
	warnPause    = 10 * time.Second
	flushTimeout = time.Second
)

// Run lets setup build a role on a node, and serves until ctx ends or a worker fails. Then the
// node reports not ready, drains, leaves etcd, and is forced to stop at the drain timeout.
func Run(ctx context.Context, cfg Config, setup func(*Node) error) (err error) {
	n, err := newNode(ctx, cfg)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, n.release(ctx)) }()
	peers, err := n.listen(n.Config.Peer, "peer", cfg.PeerPort)
	if err != nil {
		return err
	}
	n.member.PeerAddress = n.Config.Peer.Address(peers.Addr())
	metrics, err := n.listen(n.Config.Peer, "metrics", cfg.MetricsPort)
	if err != nil {
		return err
	}
	n.Advertise("metrics", n.Config.Peer.Address(metrics.Addr()))
	if err := setup(n); err != nil {
		return err
	}

	// Workers outlive ctx, since draining needs them.
	alive, stopWorkers := context.WithCancel(context.WithoutCancel(ctx))
	workers, working := errgroup.WithContext(alive)
	workers.Go(func() error { return n.serveMetrics(working, metrics) })
	workers.Go(func() error { n.View.Run(working); return nil })
	workers.Go(func() error { return etcdkv.CheckOneCluster(working, n.Etcd) })
	for _, work := range n.early {
		workers.Go(func() error { return work(working) })
	}
	wanted, stop := context.WithCancel(ctx)
	defer stop()
	defer context.AfterFunc(working, stop)()

	if n.View.Await(wanted, 1) == nil {
		for _, work := range n.workers {
			workers.Go(func() error { return work(working) })
		}
		if err = n.start(wanted); err == nil && wanted.Err() == nil {
			n.serve(wanted, workers, peers)
		}
	}
	stopWorkers()
	return errors.Join(err, workers.Wait())
}

func (n *Node) start(ctx context.Context) error {
	for _, start := range n.starters {
		warn := rate.Sometimes{Interval: warnPause}
		for err := start(ctx); err != nil && ctx.Err() == nil; err = start(ctx) {
			if fault.Of(err) != fault.Unavailable {
				return err
			}
			warn.Do(func() { n.Log.Warn("cannot start yet; still trying", "error", err) })
			time.Sleep(startPause)
		}
	}
	return nil
}

func (n *Node) serve(wanted context.Context, workers *errgroup.Group, peers net.Listener) {
	workers.Go(func() error {
		if err := n.Server.Serve(peers); !errors.Is(err, grpc.ErrServerStopped) {
			return err
		}
		return nil
	})
	listed, withdraw := context.WithCancel(context.WithoutCancel(wanted))
	var registration sync.WaitGroup
	registration.Go(func() {
		n.View.Register(listed, membership.Registration{Member: n.Member, Changed: n.service.changed, TTL: n.Config.LeaseTTL}, n.Admitted)
	})
	select {
	case <-n.admitted:
		workers.Go(n.ready)
	case <-wanted.Done():
	}
	<-wanted.Done()

	n.Log.Info("draining", "timeout", n.Config.DrainTimeout)
	_ = n.setDrainState(Stopping) // which no state refuses
	deadline, cancel := context.WithTimeout(context.WithoutCancel(wanted), n.Config.DrainTimeout)
	defer cancel()
	var drains sync.WaitGroup
	for _, drain := range n.drainers {
		drains.Go(func() { drain(deadline) })
	}
	n.awaitHandover(deadline)
	drains.Wait()
	withdraw()
	registration.Wait()
	close(n.leave)
	rpc.Stop(deadline, n.Server)
	n.Log.Info("stopped")
}

func (n *Node) ready() error {
	close(n.joined)
	n.service.mu.Lock()
	n.service.ready = true
	n.showHealth()
	n.service.mu.Unlock()
	n.Log.Info("ready", "peer", n.member.GetPeerAddress(), "addresses", n.member.GetAddresses())
	if n.Config.ReadyFile == "" {
		return nil
	}
	record, err := protojson.MarshalOptions{UseProtoNames: true}.Marshal(n.member)
	if err == nil {
		err = datadir.WriteFile(n.Config.ReadyFile, record, 0o600)
	}
	if err != nil {
		return fmt.Errorf("--ready-file: %w", err)
	}
	return nil
}

func (n *Node) release(ctx context.Context) (err error) {
	for _, release := range slices.Backward(n.closers) {
		err = errors.Join(err, release())
	}
	n.Server.Stop()
	_ = n.Peers.Close()
	_ = n.Etcd.Close() // it reports its own cancellation
	flushing, cancel := context.WithTimeout(context.WithoutCancel(ctx), flushTimeout)
	defer cancel()
	if err := n.Close(flushing); err != nil {
		n.Log.Warn("the last traces were not sent", "error", err)
	}
	return err
}
