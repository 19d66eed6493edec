package ccf

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/spancast/spancast/internal/directreturn"
	"github.com/spancast/spancast/internal/membership"
	"github.com/spancast/spancast/internal/node"
	"github.com/spancast/spancast/internal/role"
	nodev1 "github.com/spancast/spancast/pkg/api/node/v1"
	ypv1 "github.com/spancast/spancast/pkg/api/yp/v1"
)

const (
	// A lane drops what is beyond this many waiting packets or bytes, as a router would.
	maxQueuedPackets = 8192
	maxQueuedBytes   = 8 << 20
	// batchBytes is the size at which no more packets join a message.
	batchBytes = 64 << 10
	// lanePause is the wait before a CDF is called again.
	lanePause = 200 * time.Millisecond
	// drainSilence is how long a connection must have been quiet for a CCF to stop without it.
	drainSilence = 5 * time.Second
)

var errConnecting = errors.New("it has not answered yet")

// lanes is triangular mode (7.6.1.3). The CDF has to be known at the SYN, before any HTTP, so each
// of the cluster's has a port of its own at the triangular address. No packet goes anywhere else.
type lanes struct {
	node      *node.Node
	forwarder *directreturn.Forwarder
	dropped   atomic.Uint64

	mu     sync.RWMutex
	byCDF  map[string]*lane
	byPort map[uint16]*lane
}

// lane carries the packets of one port to one CDF.
type lane struct {
	cdf      string
	at       netip.AddrPort
	queue    chan directreturn.Packet
	queued   atomic.Int64 // bytes
	progress directreturn.Progress
	// down says why the CDF takes no packets, and is nil while it does.
	down atomic.Pointer[error]
	stop context.CancelFunc
}

func serveLanes(n *node.Node, cfg DownloadConfig) (*lanes, error) {
	address := cfg.TriangularAddress.Unmap()
	if peer, _ := netip.ParseAddr(n.Config.Peer.Advertise); address.Is6() && address == peer {
		return nil, errors.New("CDFs take an IPv6 address for their own, and so could not report to it; give one that other roles do not use")
	}
	forwarder, err := directreturn.NewForwarder(context.Background(), address, cfg.TriangularFirstPort)
	if err != nil {
		return nil, err
	}
	n.OnClose(forwarder.Close)
	n.Advertise(directreturn.Advertised, address.String())
	s := &lanes{node: n, forwarder: forwarder, byCDF: map[string]*lane{}, byPort: map[uint16]*lane{}}
	n.Go(func(ctx context.Context) error { return forwarder.Run(ctx, s.take) })
	n.Go(s.followMembers)
	n.OnDrain(s.drain)
	n.OnStatus(s.addProblems)
	n.Counter("spancast_triangular_dropped_packets_total", "Viewers' packets that their CDF could not take in time.", s.dropped.Load)
	return s, n.Registry.Register(s)
}

// to returns the address of the lane to a CDF, if that works.
func (s *lanes) to(cdf string) (string, bool) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	if l := s.byCDF[cdf]; l != nil && l.down.Load() == nil {
		return l.at.String(), true
	}
	return "", false
}

func (s *lanes) all() []*lane {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return slices.Collect(maps.Values(s.byCDF))
}

func (s *lanes) take(port uint16, p directreturn.Packet) {
	s.mu.RLock()
	l := s.byPort[port]
	s.mu.RUnlock()
	if l == nil {
		return
	}
	if l.down.Load() == nil && l.queued.Load() < maxQueuedBytes {
		select {
		case l.queue <- p:
			l.queued.Add(int64(len(p.Payload)))
			l.progress.Note(p, time.Now())
			return
		default:
		}
	}
	s.dropped.Add(1)
}

// followMembers keeps a lane to each of the cluster's CDFs that takes part.
func (s *lanes) followMembers(ctx context.Context) error {
	n := s.node
	changed, unsubscribe := n.View.MembersChanged()
	defer unsubscribe()
	var running sync.WaitGroup
	defer running.Wait()
	// A CDF takes packets only from a member, so this CCF starts once it is one.
	for next := n.Ready; ; next = changed {
		select {
		case <-ctx.Done():
			return nil
		case <-next:
		}
		wanted := map[string]bool{}
		for _, m := range n.View.Now().Members(membership.Selector{Role: role.CDF, Cluster: n.Config.Cluster}) {
			wanted[m.GetId()] = m.GetAddresses()[directreturn.Advertised] != ""
		}
		for _, l := range s.all() {
			if !wanted[l.cdf] {
				s.remove(l)
			}
			delete(wanted, l.cdf)
		}
		for _, cdf := range slices.Sorted(maps.Keys(wanted)) {
			if !wanted[cdf] {
				continue
			}
			if err := s.add(ctx, cdf, &running); err != nil {
				n.Log.Error("a CDF gets no triangular downloads", "cdf", cdf, "error", err)
			}
		}
	}
}

func (s *lanes) add(ctx context.Context, cdf string, running *sync.WaitGroup) error {
	at, port, err := s.forwarder.Reserve(ctx, cdf)
	if err != nil {
		return err
	}
	l := &lane{cdf: cdf, at: at, queue: make(chan directreturn.Packet, maxQueuedPackets)}
	l.down.Store(&errConnecting)
	ctx, l.stop = context.WithCancel(ctx)
	running.Go(func() {
		defer port.Close()
		for ctx.Err() == nil {
			err := l.forward(ctx, s.node)
			l.down.Store(&err)
			select {
			case <-ctx.Done():
			case <-time.After(lanePause):
			}
		}
	})
	s.mu.Lock()
	defer s.mu.Unlock()
	s.byCDF[cdf], s.byPort[at.Port()] = l, l
	return nil
}

func (s *lanes) remove(l *lane) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.byCDF, l.cdf)
	delete(s.byPort, l.at.Port())
	l.stop()
}

// forward makes one call, and returns why it ended.
func (l *lane) forward(ctx context.Context, n *node.Node) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	stream, err := ypv1.NewDownloadServiceClient(n.Peers.To(membership.Selector{Role: role.CDF, ID: l.cdf})).Forward(ctx)
	if err != nil {
		return err
	}
	// When a Send fails, Recv has the cause.
	_ = stream.Send(&ypv1.ForwardRequest{CcfId: n.Config.ID, Address: l.at.String()})
	if _, err := stream.Recv(); err != nil {
		return err
	}
	l.down.Store(nil)
	go func() {
		_, err := stream.Recv()
		cancel(err)
	}()
	for {
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case first := <-l.queue:
			_ = stream.Send(l.batch(first))
		}
	}
}

// batch waits for nothing: it adds the packets that came while the last message was sent.
func (l *lane) batch(p directreturn.Packet) *ypv1.ForwardRequest {
	r := &ypv1.ForwardRequest{}
	for size := 0; ; p = <-l.queue {
		r.Packets = append(r.Packets, &ypv1.ForwardedPacket{Source: p.Source.AsSlice(), Payload: p.Payload, Icmp: p.ICMP})
		if size += len(p.Payload); size >= batchBytes || len(l.queue) == 0 {
			l.queued.Add(-int64(size))
			return r
		}
	}
}

func (s *lanes) drain(ctx context.Context) {
	busy := func(l *lane) bool { return l.progress.Open(time.Now(), drainSilence) > 0 }
	for ctx.Err() == nil && slices.ContainsFunc(s.all(), busy) {
		time.Sleep(lanePause)
	}
}

func (s *lanes) addProblems(status *nodev1.Status) {
	for _, l := range s.all() {
		if down := l.down.Load(); down != nil {
			status.Problems = append(status.Problems, fmt.Sprintf("the CDF %s gets no triangular downloads: %v", l.cdf, *down))
		}
	}
}

var (
	acknowledgedBytes = prometheus.NewDesc("spancast_triangular_acknowledged_bytes_total",
		"Bytes of triangular downloads that viewers have acknowledged.", []string{"cdf"}, nil)
	openConnections = prometheus.NewDesc("spancast_triangular_connections", "Viewers' connections that are being followed.", []string{"cdf"}, nil)
)

// Describe implements prometheus.Collector.
func (s *lanes) Describe(to chan<- *prometheus.Desc) {
	to <- acknowledgedBytes
	to <- openConnections
}

// Collect implements prometheus.Collector.
func (s *lanes) Collect(to chan<- prometheus.Metric) {
	for _, l := range s.all() {
		to <- prometheus.MustNewConstMetric(acknowledgedBytes, prometheus.CounterValue, float64(l.progress.Acknowledged()), l.cdf)
		to <- prometheus.MustNewConstMetric(openConnections, prometheus.GaugeValue, float64(l.progress.Open(time.Now(), directreturn.MaxSilence)), l.cdf)
	}
}
