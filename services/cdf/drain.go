package cdf

import (
	"context"
	"fmt"
	mathrand "math/rand/v2"
	"slices"
	"sync/atomic"
	"time"

	"github.com/dustin/go-humanize/english"
	"golang.org/x/sync/errgroup"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/config"
	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/membership"
	"github.com/spancast/spancast/internal/node"
	"github.com/spancast/spancast/internal/role"
	"github.com/spancast/spancast/internal/viewerpath"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	nodev1 "github.com/spancast/spancast/pkg/api/node/v1"
	ypv1 "github.com/spancast/spancast/pkg/api/yp/v1"
	"github.com/spancast/spancast/services/cdf/internal/sessions"
)

const (
	// A CDF that is drained looks for sessions to move every drainPoll, and waits movePause after a refusal.
	drainPoll, movePause = 50 * time.Millisecond, time.Second
	movesAtOnce          = 16
)

// drainer gets rid of a CDF's sessions. Idle ones and streams that can be carried on move at once. Other
// streams are asked to move by REDIRECT, which few players follow, and so run on until force is used.
type drainer struct {
	node     *node.Node
	sessions *sessions.Table
	ccf      ypv1.CcfServiceClient
	wake     chan struct{}
	// refusal is why the last move failed, if it did.
	refusal atomic.Pointer[error]
}

func newDrainer(n *node.Node, table *sessions.Table) *drainer {
	d := &drainer{
		node: n, sessions: table, wake: make(chan struct{}, 1),
		ccf: ypv1.NewCcfServiceClient(n.Peers.To(membership.Selector{Role: role.CCF, Cluster: n.Config.Cluster})),
	}
	n.OnHandover(node.Handover{Set: d.set, Left: d.left})
	n.Go(d.run)
	return d
}

func (d *drainer) set(state node.DrainState) {
	d.sessions.SetDraining(state != node.InService)
	select {
	case d.wake <- struct{}{}:
	default:
	}
}

func (d *drainer) left(context.Context) (left string) {
	open, streams := d.sessions.Count()
	// The CCF takes over the sessions that a CDF leaves behind, so only streams are worth a wait.
	if streams == 0 && (open == 0 || d.node.DrainState() == node.Stopping) {
		return ""
	}
	left = english.Plural(open, "session", "") + " and " + english.Plural(streams, "stream", "")
	if refusal := d.refusal.Load(); refusal != nil && *refusal != nil {
		left += fmt.Sprintf(" (%v)", *refusal)
	}
	return left
}

func (d *drainer) run(ctx context.Context) error {
	for {
		var again <-chan time.Time
		if state := d.node.DrainState(); state != node.InService {
			err := d.round(ctx, state)
			if again = time.After(drainPoll); err != nil {
				again = time.After(movePause)
			}
			d.refusal.Store(&err)
		}
		select {
		case <-ctx.Done():
			return nil
		case <-d.wake:
		case <-again:
		}
	}
}

// round stops at the first refusal, since the rest would mostly meet the same. The next has another order.
func (d *drainer) round(ctx context.Context, state node.DrainState) error {
	force := state == node.Forced
	for _, stream := range d.sessions.Unwarned() {
		if stream.ID != "" {
			stream.Live.Redirect("")
		} else if router := d.routerFor(stream.Title.Key); router != "" {
			stream.Live.Redirect(router)
		}
	}
	if force {
		d.sessions.EndStrays()
	}
	moves, refused := errgroup.WithContext(ctx)
	moves.SetLimit(movesAtOnce)
	for _, s := range d.sessions.Movable(force) {
		if refused.Err() != nil {
			break
		}
		// A CCF moves a proxied download at its next request (7.6.1.2), or when this CDF has gone.
		if state != node.Stopping || s.Asked.GetDownloadPath() != commonv1.DownloadPath_DOWNLOAD_PATH_CCF_PROXY {
			moves.Go(func() error { return d.move(ctx, s.ID) })
		}
	}
	return moves.Wait()
}

func (d *drainer) move(ctx context.Context, id string) error {
	_, err := d.ccf.MoveSession(ctx, &ypv1.MoveSessionRequest{SessionId: id, Cdf: d.node.Config.ID})
	if fault.Of(err) == fault.UnknownSession {
		return nil
	}
	return err
}

// moveFirst keeps a new stream from starting on a CDF that is drained, if its session can move. The
// error then says where to.
func (d *drainer) moveFirst(ctx context.Context, s *sessions.Session) error {
	if d.node.DrainState() == node.InService {
		return nil
	}
	_ = d.move(ctx, s.ID) // or else the stream starts here after all
	_, err := d.sessions.Find(s.ID)
	return err
}

// routerFor returns the URL of an asset at a router, if there is one.
func (d *drainer) routerFor(key asset.Key) string {
	now := d.node.View.Now()
	routers := slices.DeleteFunc(now.Members(membership.Selector{Role: role.CDNCF}), func(m *nodev1.Member) bool { return m.GetDraining() || d.node.Peers.Down(m) })
	service, err := now.Config.Service(key.Service)
	if len(routers) == 0 || err != nil || service.Access.Mode != config.Open {
		return ""
	}
	return "rtsp://" + routers[mathrand.N(len(routers))].GetAddresses()["rtsp"] + viewerpath.Target{Service: service, Asset: key}.Path()
}
