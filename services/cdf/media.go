package cdf

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"sync"
	"syscall"
	"time"

	"github.com/spancast/spancast/internal/membership"
	"github.com/spancast/spancast/internal/node"
	"github.com/spancast/spancast/internal/role"
	nodev1 "github.com/spancast/spancast/pkg/api/node/v1"
	"github.com/spancast/spancast/services/cdf/internal/streamer"
)

const (
	// mediaName is the name under which a CDF advertises the address that it shares.
	mediaName = "media"
	// A CDF passes on up to shareBatch datagrams every sharePause, and drops the rest.
	shareBatch, sharePause = 512, 20 * time.Millisecond
	shareTimeout           = time.Second
)

// sharedMedia is a CDF's part in an address that all of its cluster send from. The network takes a
// viewer's datagram to any one of them, so each passes on those that are not its own.
type sharedMedia struct {
	nodev1.UnimplementedMediaServiceServer
	node      *node.Node
	streams   *streamer.Streamer
	unclaimed chan *nodev1.Datagram
}

// shareMedia adds the shared ports to a streamer's settings. The caller sets streams.
func shareMedia(ctx context.Context, n *node.Node, at netip.AddrPort, cfg *streamer.Config) (_ *sharedMedia, err error) {
	m := &sharedMedia{node: n, unclaimed: make(chan *nodev1.Datagram, shareBatch)}
	if !at.IsValid() {
		return m, nil
	}
	if cfg.SharedRTP, cfg.SharedRTCP, err = streamer.ListenShared(ctx, at); errors.Is(err, syscall.EADDRNOTAVAIL) {
		return nil, fmt.Errorf("--media-address: this machine does not have %s; add it, as by: ip address add %[1]s dev lo", at.Addr())
	} else if err != nil {
		return nil, fmt.Errorf("--media-address: %w", err)
	}
	n.OnClose(func() error { return errors.Join(cfg.SharedRTP.Close(), cfg.SharedRTCP.Close()) })
	cfg.Unclaimed = func(d *nodev1.Datagram) {
		select {
		case m.unclaimed <- d:
		default:
		}
	}
	n.Advertise(mediaName, at.String())
	nodev1.RegisterMediaServiceServer(n.Server, m)
	n.Go(m.run)
	return m, nil
}

func (m *sharedMedia) ShareDatagrams(_ context.Context, r *nodev1.ShareDatagramsRequest) (*nodev1.ShareDatagramsResponse, error) {
	for _, d := range r.GetDatagrams() {
		m.streams.HearShared(d)
	}
	return &nodev1.ShareDatagramsResponse{}, nil
}

func (m *sharedMedia) run(ctx context.Context) error {
	passOn(ctx, m.unclaimed, m.others, m.send)
	return nil
}

// others returns the CDFs that share the address.
func (m *sharedMedia) others() (ids []string) {
	for _, cdf := range m.node.View.Now().Members(membership.Selector{Role: role.CDF, Cluster: m.node.Config.Cluster}) {
		if cdf.GetId() != m.node.Config.ID && cdf.GetAddresses()[mediaName] == m.node.Address(mediaName) {
			ids = append(ids, cdf.GetId())
		}
	}
	return ids
}

func (m *sharedMedia) send(ctx context.Context, cdf string, batch []*nodev1.Datagram) {
	peer := nodev1.NewMediaServiceClient(m.node.Peers.To(membership.Selector{Role: role.CDF, ID: cdf}))
	_, _ = peer.ShareDatagrams(ctx, &nodev1.ShareDatagramsRequest{Datagrams: batch}) // as good as lost in the network
}

// passOn sends datagrams to each CDF in the order that they came, which alone tells the track that a
// hole punch is for. A slow CDF holds up no other.
func passOn(ctx context.Context, datagrams <-chan *nodev1.Datagram, cdfs func() []string, send func(context.Context, string, []*nodev1.Datagram)) {
	var calls sync.WaitGroup
	defer calls.Wait()
	var lastCall map[string]<-chan struct{}
	for ; ; time.Sleep(sharePause) {
		var batch []*nodev1.Datagram
		select {
		case <-ctx.Done():
			return
		case d := <-datagrams:
			batch = append(batch, d)
		}
		for range len(datagrams) {
			batch = append(batch, <-datagrams)
		}
		before := lastCall
		lastCall = map[string]<-chan struct{}{}
		for _, cdf := range cdfs() {
			call, end := context.WithTimeout(ctx, shareTimeout)
			lastCall[cdf] = call.Done()
			calls.Go(func() {
				defer end()
				if previous := before[cdf]; previous != nil {
					<-previous
				}
				send(call, cdf, batch)
			})
		}
	}
}
