package content

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/changelog"
	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/transfer"
	cfv1 "github.com/spancast/spancast/pkg/api/cf/v1"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	"github.com/spancast/spancast/services/cdf/internal/store"
)

const (
	progressEvery = 500 * time.Millisecond
	// staleTime outlasts an order that was on its way when its version left the catalogue.
	staleTime = 10 * time.Second
)

// Arrival is a copy that has its place on this CDF, and lacks its bytes.
type Arrival struct {
	title *Title
	cache bool
	parts []part
}

// Expect makes room for a copy. Unless that is cache, it is deployed from here on.
func (l *Library) Expect(t *Title, cache bool) (*Arrival, error) {
	defer l.KeepRecord(t)
	return l.expect(t, cache, deployed)
}

// hasLeft reports whether a version has just left the catalogue. It needs l.placing.
func (l *Library) hasLeft(t *Title) bool {
	left, ok := l.retired.GetIfPresent(t.Key)
	return ok && left.Version == t.Asset.GetVersion() && left.Time.After(t.Asset.GetIngestedAt().AsTime())
}

func (l *Library) expect(t *Title, cache bool, why standing) (*Arrival, error) {
	a := &Arrival{title: t, cache: cache, parts: t.parts(cache)}
	l.placing.Lock()
	defer l.placing.Unlock()
	if l.hasLeft(t) {
		return nil, fault.New(fault.Unavailable, "this version of %q has just left the catalogue", t.Key.ID)
	}
	if cache {
		return a, nil
	}
	record, err := proto.Marshal(t.Asset)
	if err != nil {
		return nil, err
	}
	pin := store.Pin{Name: t.pinName(), Sizes: map[string]int64{}, Note: note{why, uint64(time.Now().UnixNano()), record}.bytes()}
	for _, p := range a.parts {
		pin.Sizes[p.name.Item] = p.size
	}
	pin, err = l.store.Of(pin.Name.Group).Pin(pin)
	if held := noteOf(pin); err == nil && held.standing < why {
		held.standing = why
		pin, err = l.store.Of(pin.Name.Group).Renote(pin, held.bytes())
	}
	if err != nil {
		return nil, fmt.Errorf("the CDF %s has no room for %q: %w", l.node.Config.ID, t.Key.ID, err)
	}
	l.reportPin(pin)
	return a, nil
}

func (l *Library) reportPin(pin store.Pin) {
	var stored, total int64
	for item, size := range pin.Sizes {
		stored, total = stored+l.store.Of(pin.Name.Group).Durable(store.Name{Group: pin.Name.Group, Item: item}), total+size
	}
	l.copies.edit(keyOf(pin.Name.Group), pin.Name.Item, true, func(c *commonv1.Copy) {
		n := noteOf(pin)
		c.Deployment, c.Upload, c.TransferredBytes, c.Intact = n.deployment, n.standing != deployed, stored, stored == total
	})
}

// report tells the CCFs how far the copy has come.
func (a *Arrival) report() {
	t, l := a.title, a.title.library
	l.placing.Lock()
	defer l.placing.Unlock()
	if pin, pinned := l.pinOf(t.pinName()); pinned {
		l.reportPin(pin)
		return
	}
	var stored int64
	for _, p := range a.parts {
		stored += l.store.Of(p.name.Group).Durable(p.name)
	}
	l.copies.edit(t.Key, t.Asset.GetVersion(), false, func(c *commonv1.Copy) { c.TransferredBytes = stored })
}

// Pull fetches what the copy lacks from the title's sources.
func (a *Arrival) Pull(ctx context.Context) error {
	return a.fill(ctx, func(p part) store.Source { return p.source })
}

// Receive takes what the copy lacks from a sender. want asks that for a run of slices, and next gives
// each of them.
func (a *Arrival) Receive(ctx context.Context, want func(*cfv1.FetchRequest) error, next func() (*cfv1.FetchResponse, error)) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	// The store reads ahead, and the stream carries one run at a time. After a failure it is out of step.
	var turn sync.Mutex
	err := a.fill(ctx, func(p part) store.Source {
		return func(_ context.Context, first, count int64, take func([]byte, uint32) error) error {
			turn.Lock()
			defer turn.Unlock()
			watchdog := time.AfterFunc(transfer.SliceTimeout, func() { cancel(transfer.ErrStalled) })
			defer watchdog.Stop()
			err := context.Cause(ctx)
			if err == nil {
				err = want(p.request(a.title.Asset, first, count))
			}
			for ; err == nil && count > 0; count-- {
				var slice *cfv1.FetchResponse
				if slice, err = next(); err == nil {
					watchdog.Reset(transfer.SliceTimeout)
					if err := take(slice.GetData(), slice.GetCrc32C()); err != nil {
						cancel(fault.New(fault.Unavailable, "a slice was not stored: %w", err))
						return err
					}
				}
			}
			if err != nil {
				err = fault.New(fault.Unavailable, "the push of %s broke off: %w", a.title.Key, err)
				cancel(err)
			}
			return err
		}
	})
	if errors.Is(err, context.Canceled) {
		return context.Cause(ctx)
	}
	return err
}

func (a *Arrival) fill(ctx context.Context, source func(part) store.Source) error {
	// All are opened at once, so that a removal cannot be undone by the next file.
	files := make([]*store.Handle, len(a.parts))
	for i, p := range a.parts {
		files[i] = a.title.library.store.Of(p.name.Group).Item(p.name, p.size, source(p))
		defer files[i].Close()
	}
	filled := make(chan error, 1)
	go func() {
		var err error
		for i := 0; i < len(files) && err == nil; i++ {
			err = files[i].Secure(ctx)
		}
		filled <- err
	}()
	defer a.report()
	for {
		select {
		case err := <-filled:
			return err
		case <-time.After(progressEvery):
			a.report()
		}
	}
}

// Remove deletes a copy whose removal was decided on when it had that deployment (7.10.1).
func (l *Library) Remove(key asset.Key, deployment uint64) error {
	l.placing.Lock()
	defer l.placing.Unlock()
	for _, pin := range l.store.Of(key.String()).PinsOf(key.String()) {
		if noteOf(pin).deployment != deployment {
			return fault.New(fault.Unavailable, "%q has been deployed on %s meanwhile", key.ID, l.node.Config.ID)
		}
	}
	return l.drop(key)
}

// Purge deletes all of an asset, deployed or not (7.10.3).
func (l *Library) Purge(key asset.Key) error {
	l.placing.Lock()
	defer l.placing.Unlock()
	return l.drop(key)
}

// drop and unpin need l.placing.
func (l *Library) drop(key asset.Key) (err error) {
	for s := range l.store.Each() {
		for _, pin := range s.PinsOf(key.String()) {
			s.Unpin(pin.Name)
			l.copies.withdraw(key, pin.Name.Item)
		}
		err = errors.Join(err, s.Drop(key.String()))
	}
	return err
}

func (l *Library) unpin(key asset.Key, version string) {
	l.store.Of(key.String()).Unpin(store.Name{Group: key.String(), Item: version})
	if l.store.Of(key.String()).Durable(itemName(key, version, asset.MainRendition, cfv1.Part_PART_MEDIA)) == 0 {
		l.copies.withdraw(key, version)
	}
	l.copies.edit(key, version, false, func(c *commonv1.Copy) { c.Deployment, c.Intact, c.Upload = 0, false, false })
}

// retire acts on an entry of the change log. A replaced version is left to eviction, since sessions
// may still be playing it.
func (l *Library) retire(change changelog.Entry) error {
	l.placing.Lock()
	defer l.placing.Unlock()
	kept := l.record(change.Key()) != nil
	for s := range l.store.Each() {
		s.DropNote(change.Key().String())
	}
	if !change.Ends() {
		if kept {
			l.RenewRecord(context.Background(), change.Key())
		}
		return nil
	}
	l.retired.Set(change.Key(), change)
	if change.Kind == changelog.Removed {
		return l.drop(change.Key())
	}
	l.unpin(change.Key(), change.Version)
	return nil
}
