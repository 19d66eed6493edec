// Package ims is the door for IMS-based IPTV (7.2.2, 7.6.2, 7.7.3): a SIP user agent that turns
// dialogs into Cu sessions. A dialog is kept with its session, so any replica can carry it on.
package ims

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/spancast/spancast/internal/node"
	cuv1 "github.com/spancast/spancast/pkg/api/cu/v1"
)

const (
	// addressName is the name under which a replica advertises its SIP port.
	addressName = "sip"
	// maxRequests is how many requests a replica has in hand, INVITEs that await their ACK included.
	maxRequests = 8192
	// grace is how long work in hand may go on when the node stops. A silent peer would take 32 s.
	grace = 2 * time.Second
)

// Config is the door's settings.
type Config struct {
	Port       uint16
	Peers      Peers
	AckTimeout time.Duration
}

type agent struct {
	cfg      Config
	node     *node.Node
	wire     *wire
	sessions *sessions
	acks     acks
	// offering has the ids of the sessions for which this replica has a re-INVITE under way.
	offering       sync.Map
	answered, sent *prometheus.CounterVec

	requests *crew
	draining atomic.Bool
}

// Open has the node speak SIP, if it has any peers.
func Open(ctx context.Context, n *node.Node, cfg Config, cu cuv1.CuServiceClient) error {
	if len(cfg.Peers) == 0 {
		return nil
	}
	w, err := listen(n, cfg)
	if err != nil {
		return err
	}
	counter := func(name, help string) *prometheus.CounterVec {
		return n.Metrics.NewCounterVec(prometheus.CounterOpts{Name: name, Help: help}, []string{"method", "status"})
	}
	a := &agent{
		cfg: cfg, node: n, wire: w, sessions: &sessions{cu: cu}, requests: newCrew(ctx, maxRequests),
		answered: counter("spancast_sip_requests_answered_total", "SIP requests from peers."),
		sent:     counter("spancast_sip_requests_sent_total", "SIP requests to peers. The status is 0 if no answer came."),
	}
	w.transactions.OnRequest(a.take)
	n.Go(func(ctx context.Context) error {
		defer a.requests.stop(0)
		return w.serve(ctx)
	})

	leading, stepDown := context.WithCancel(context.WithoutCancel(ctx))
	steppedDown := make(chan struct{})
	n.Go(func(ctx context.Context) error {
		defer close(steppedDown)
		defer context.AfterFunc(ctx, stepDown)()
		a.leadInTurn(leading)
		return nil
	})
	n.OnDrain(func(context.Context) {
		a.draining.Store(true)
		stepDown()
		a.requests.stop(grace)
		<-steppedDown // the next replica takes over when this one is no longer a member
	})
	return nil
}

// pause reports whether ctx has lasted for d.
func pause(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}
