// Package catalogue is the list of assets in etcd, and the ALF's mirror of it.
package catalogue

import (
	"context"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"go.etcd.io/etcd/api/v3/mvccpb"
	clientv3 "go.etcd.io/etcd/client/v3"
	"google.golang.org/protobuf/proto"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/etcdkv"
	"github.com/spancast/spancast/internal/fault"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
)

const (
	// maxProbes bounds what requests for unknown ids can put on etcd.
	maxProbes    = 64
	probeTimeout = time.Second
)

// Catalogue reads and writes the records.
type Catalogue struct {
	// Changed, if it is set before Run, hears of each record that the mirror takes. It must not call the catalogue.
	Changed func(asset.Key)

	etcd   *clientv3.Client
	mirror etcdkv.Mirror
	probes chan struct{}
	// mirrored is closed once records has been filled.
	mirrored chan struct{}
	writing  sync.Mutex // keeps this replica's writers from racing for the change log

	mu       sync.RWMutex
	records  map[string][]byte // as stored, which is several times smaller than decoded
	revision int64
}

// New returns a catalogue that reads through to etcd until Run has mirrored it.
func New(etcd *clientv3.Client, log *slog.Logger) *Catalogue {
	c := &Catalogue{etcd: etcd, probes: make(chan struct{}, maxProbes), mirrored: make(chan struct{})}
	c.mirror = etcdkv.Mirror{Client: etcd, Prefix: etcdkv.Catalogue, Apply: c.apply, Log: log}
	return c
}

// Run keeps the mirror until ctx ends.
func (c *Catalogue) Run(ctx context.Context) error {
	c.mirror.Run(ctx)
	return nil
}

// Len returns the number of assets in the mirror.
func (c *Catalogue) Len() int64 {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return int64(len(c.records))
}

func (c *Catalogue) apply(u etcdkv.Update) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if u.Whole {
		if c.records == nil {
			close(c.mirrored)
		}
		c.records = make(map[string][]byte, len(u.Events))
	}
	for _, event := range u.Events {
		if name := string(event.Kv.Key[len(etcdkv.Catalogue):]); event.Type == mvccpb.PUT {
			if c.records[name] = event.Kv.Value; c.Changed != nil {
				service, id, _ := strings.Cut(name, "/")
				c.Changed(asset.Key{Service: service, ID: id})
			}
		} else {
			delete(c.records, name)
		}
	}
	c.revision = u.Revision
}

// Get returns a record no older than minRevision, from the mirror where it can.
func (c *Catalogue) Get(ctx context.Context, key asset.Key, minRevision int64) (*commonv1.Asset, error) {
	c.mu.RLock()
	record, revision := c.records[key.String()], c.revision
	c.mu.RUnlock()
	switch {
	case revision < max(minRevision, 1):
		return c.Read(ctx, key)
	case record != nil:
		return decode(record)
	}
	// The asset may have come through another replica a moment ago. If etcd cannot say, the
	// mirror's word stands.
	select {
	case c.probes <- struct{}{}:
		defer func() { <-c.probes }()
		ctx, cancel := context.WithTimeout(ctx, probeTimeout)
		defer cancel()
		if found, err := c.Read(ctx, key); fault.Of(err) != fault.Unavailable {
			return found, err
		}
	default:
	}
	return nil, key.Unknown()
}

// Mirrored returns a record from the mirror, or nil.
func (c *Catalogue) Mirrored(key asset.Key) *commonv1.Asset {
	c.mu.RLock()
	defer c.mu.RUnlock()
	if record := c.records[key.String()]; record != nil {
		found, _ := decode(record)
		return found
	}
	return nil
}

// Each visits the records in the mirror, for which it waits.
func (c *Catalogue) Each(ctx context.Context, visit func(*commonv1.Asset)) error {
	select {
	case <-c.mirrored:
	case <-ctx.Done():
		return etcdkv.Failed("read the catalogue", ctx.Err())
	}
	c.mu.RLock()
	records := slices.Collect(maps.Values(c.records))
	c.mu.RUnlock()
	for _, record := range records {
		if a, err := decode(record); err == nil {
			visit(a)
		}
	}
	return nil
}

// Read returns a record from etcd itself.
func (c *Catalogue) Read(ctx context.Context, key asset.Key) (*commonv1.Asset, error) {
	ctx, cancel := context.WithTimeout(ctx, etcdkv.Timeout)
	defer cancel()
	found, _, err := c.read(ctx, key)
	if found == nil && err == nil {
		err = key.Unknown()
	}
	return found, err
}

// read gives a nil record and revision 0 for an unknown key.
func (c *Catalogue) read(ctx context.Context, key asset.Key) (*commonv1.Asset, int64, error) {
	answer, err := c.etcd.Get(ctx, etcdkv.Catalogue+key.String())
	if err != nil {
		return nil, 0, etcdkv.Failed("read the catalogue", err)
	}
	if len(answer.Kvs) == 0 {
		return nil, 0, nil
	}
	found, err := decode(answer.Kvs[0].Value)
	return found, answer.Kvs[0].ModRevision, err
}

// List returns up to limit records of one service, or of all, after the one that token names.
func (c *Catalogue) List(ctx context.Context, service, token string, limit int) (page []*commonv1.Asset, next string, err error) {
	// A page stays far below gRPC's limit of 4 MiB, however large its records are.
	const pageBytes = 1 << 20
	prefix := etcdkv.Catalogue
	if service != "" {
		prefix += service + "/"
	}
	from := prefix
	if token != "" {
		if from = etcdkv.Catalogue + token + "\x00"; !strings.Contains(token, "/") || !strings.HasPrefix(from, prefix) {
			return nil, "", fault.New(fault.BadField, "page_token: it is not from this listing")
		}
	}
	ctx, cancel := context.WithTimeout(ctx, etcdkv.Timeout)
	defer cancel()
	answer, err := c.etcd.Get(ctx, from, clientv3.WithRange(clientv3.GetPrefixRangeEnd(prefix)), clientv3.WithLimit(int64(limit)))
	if err != nil {
		return nil, "", etcdkv.Failed("list the catalogue", err)
	}
	size := 0
	for _, kv := range answer.Kvs {
		found, err := decode(kv.Value)
		if err != nil {
			return nil, "", err
		}
		page, next = append(page, found), string(kv.Key[len(etcdkv.Catalogue):])
		if size += len(kv.Value); size > pageBytes {
			return page, next, nil
		}
	}
	if !answer.More {
		next = ""
	}
	return page, next, nil
}

func decode(record []byte) (*commonv1.Asset, error) {
	found := &commonv1.Asset{}
	if err := proto.Unmarshal(record, found); err != nil {
		return nil, fmt.Errorf("decode a catalogue record: %w", err)
	}
	return found, nil
}
