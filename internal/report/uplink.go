package report

import (
	"context"
	"sync"
	"time"

	"google.golang.org/grpc"

	"github.com/spancast/spancast/internal/membership"
	"github.com/spancast/spancast/internal/node"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
)

const (
	redialPause = 100 * time.Millisecond
	// gatherFor follows each page, so that a busy node's changes travel together.
	gatherFor = 5 * time.Millisecond
)

// Uplink sends a table's facts to every replica of a role, over one reference point's Report RPC.
type Uplink[Request, Response any] struct {
	Table *Table
	Kinds Kind
	To    membership.Selector
	Open  func(context.Context, grpc.ClientConnInterface) (grpc.ClientStreamingClient[Request, Response], error)
	Wrap  func(*commonv1.Report) *Request
}

// Start has n keep a stream to each replica, as they come and go.
func (u Uplink[Request, Response]) Start(n *node.Node) {
	n.Go(func(ctx context.Context) error {
		changed, unsubscribe := n.View.MembersChanged()
		defer unsubscribe()
		var senders sync.WaitGroup
		defer senders.Wait()
		running := map[string]context.CancelFunc{}
		for {
			wanted := map[string]context.CancelFunc{}
			for _, m := range n.View.Now().Members(u.To) {
				id := m.GetId()
				if wanted[id] = running[id]; wanted[id] == nil {
					sending, stop := context.WithCancel(ctx)
					wanted[id] = stop
					senders.Go(func() { u.keepSending(sending, n, id) })
				}
				delete(running, id)
			}
			for _, stop := range running {
				stop()
			}
			running = wanted
			select {
			case <-ctx.Done():
				return nil
			case <-changed:
			}
		}
	})
}

func (u Uplink[Request, Response]) keepSending(ctx context.Context, n *node.Node, id string) {
	to := membership.Selector{Role: u.To.Role, ID: id}
	for {
		n.Log.Debug("a report stream ended", "to", to, "error", u.send(ctx, n.Peers.To(to)))
		select {
		case <-ctx.Done():
			return
		case <-time.After(redialPause):
		}
	}
}

func (u Uplink[Request, Response]) send(ctx context.Context, conn grpc.ClientConnInterface) (err error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	stream, err := u.Open(ctx, conn)
	if err != nil {
		return err
	}
	feed, unfollow := u.Table.follow(u.Kinds)
	defer unfollow()
	// The receiver answers only to end the stream, and an idle sender must notice that too.
	ended := make(chan error, 1)
	go func() { ended <- stream.RecvMsg(new(Response)) }()
	for {
		select {
		case err := <-ended:
			return err
		case <-feed.ready:
			if stream.Send(u.Wrap(u.Table.page(feed))) != nil {
				return <-ended
			}
			if len(feed.ready) == 0 { // or else more was waiting than a page holds
				time.Sleep(gatherFor)
			}
		}
	}
}
