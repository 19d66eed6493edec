package cdf

import (
	"bytes"
	"context"
	"errors"
	"io"
	"os"
	"path/filepath"
	"sync"
	"time"

	"google.golang.org/protobuf/encoding/protojson"

	"github.com/spancast/spancast/internal/datadir"
	"github.com/spancast/spancast/internal/membership"
	"github.com/spancast/spancast/internal/node"
	"github.com/spancast/spancast/internal/role"
	nodev1 "github.com/spancast/spancast/pkg/api/node/v1"
)

const (
	// ccfsFile, in the data folder, has the cluster's CCFs as they last were: a Member in JSON on each line.
	ccfsFile = "CCFS"
	// joinEvery is also how long a CDF that starts gives etcd to answer first.
	joinEvery   = time.Second
	joinTimeout = 10 * time.Second
)

// joiner has the cluster's CCFs stand in for etcd while that is away. They give the CDF the
// configuration and the change log, and count it as a member.
type joiner struct {
	node *node.Node
	path string
	ccfs membership.Selector
}

func joinWithoutEtcd(n *node.Node, dir string) {
	j := joiner{n, filepath.Join(dir, ccfsFile), membership.Selector{Role: role.CCF, Cluster: n.Config.Cluster}}
	n.GoEarly(j.run)
	n.Go(j.remember)
}

func (j joiner) run(ctx context.Context) error {
	for view := j.node.View; ; {
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(joinEvery):
		}
		self := j.node.Member()
		if view.Now().Listed(self) && view.Problem() == nil {
			continue
		}
		if view.Revision() == 0 {
			for _, ccf := range j.recall() {
				view.Introduce(ccf)
			}
		}
		var calls sync.WaitGroup
		for _, ccf := range view.Now().Members(j.ccfs) {
			calls.Go(func() {
				if err := j.join(ctx, ccf, self); err != nil {
					j.node.Log.Debug("a CCF does not stand in for etcd", "ccf", ccf.GetId(), "error", err)
				}
			})
		}
		calls.Wait()
	}
}

func (j joiner) join(ctx context.Context, ccf, self *nodev1.Member) error {
	ctx, cancel := context.WithTimeout(ctx, joinTimeout)
	defer cancel()
	client := nodev1.NewClusterServiceClient(j.node.Peers.To(membership.Selector{Role: role.CCF, ID: ccf.GetId()}))
	stream, err := client.Join(ctx, &nodev1.JoinRequest{Member: self, Revision: j.node.View.Revision()})
	var pages []*nodev1.JoinResponse
	for err == nil {
		var page *nodev1.JoinResponse
		if page, err = stream.Recv(); err == nil {
			pages = append(pages, page)
		}
	}
	if !errors.Is(err, io.EOF) {
		return err
	}
	j.node.View.Adopt(pages)
	j.node.Admitted()
	return nil
}

func (j joiner) recall() (ccfs []*nodev1.Member) {
	text, _ := os.ReadFile(j.path) // without it, the CDF waits for etcd
	for line := range bytes.Lines(text) {
		if m := new(nodev1.Member); (protojson.UnmarshalOptions{DiscardUnknown: true}).Unmarshal(line, m) == nil {
			ccfs = append(ccfs, m)
		}
	}
	return ccfs
}

func (j joiner) remember(ctx context.Context) error {
	changed, unsubscribe := j.node.View.MembersChanged()
	defer unsubscribe()
	for stored := []byte(nil); ; {
		var text []byte
		for _, ccf := range j.node.View.Now().Members(j.ccfs) {
			line, _ := protojson.Marshal(ccf) // it has come over the wire
			text = append(append(text, line...), '\n')
		}
		if len(text) > 0 && !bytes.Equal(text, stored) {
			stored = text
			if err := datadir.WriteFile(j.path, text, 0o600); err != nil {
				j.node.Log.Warn("this CDF may not start without etcd", "error", err)
			}
		}
		select {
		case <-ctx.Done():
			return nil
		case <-changed:
		}
	}
}
