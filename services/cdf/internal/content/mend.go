package content

import (
	"context"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/spancast/spancast/internal/asset"
	cfv1 "github.com/spancast/spancast/pkg/api/cf/v1"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	"github.com/spancast/spancast/services/cdf/internal/store"
)

// mendEvery is how often deployed copies that are not intact are filled again.
const mendEvery = time.Minute

// mend fills deployed copies again after damage, or after a job that was given up.
func (l *Library) mend(ctx context.Context) error {
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-l.harmed:
		case <-time.After(mendEvery):
		}
		for _, pin := range l.store.Pins() {
			a := &commonv1.Asset{}
			if l.copies.of(keyOf(pin.Name.Group), pin.Name.Item).GetIntact() || proto.Unmarshal(noteOf(pin).record, a) != nil {
				continue
			}
			t := l.Title(a, nil)
			if err := (&Arrival{title: t, parts: t.parts(false)}).Pull(ctx); err != nil && ctx.Err() == nil {
				l.node.Log.Warn("cannot fill a deployed copy", "asset", t.Key, "error", err)
			}
		}
	}
}

func (l *Library) mendSoon() {
	select {
	case l.harmed <- struct{}{}:
	default:
	}
}

// damaged fetches again what the scrub has dropped. Packaged files are made when they are next wanted.
func (l *Library) damaged(name store.Name) {
	l.mendSoon()
	if record := l.record(keyOf(name.Group)); record != nil {
		if t := l.Title(record, nil); name == t.main.media.name || name == t.main.index.name {
			l.Acquire(context.Background(), t)
		}
	}
}

// diskFailed withdraws the copies that a disk had, and deploys its pins on the others.
func (l *Library) diskFailed(pins []store.Pin) {
	l.placing.Lock()
	defer l.placing.Unlock()
	for _, held := range l.copies.facts.EveryCopy() {
		key, version := asset.KeyOf(held.GetAsset()), held.GetVersion()
		_, pinned := l.pinOf(store.Name{Group: key.String(), Item: version})
		if !pinned && l.store.Of(key.String()).Durable(itemName(key, version, asset.MainRendition, cfv1.Part_PART_MEDIA)) == 0 {
			l.copies.withdraw(key, version)
		}
	}
	for _, pin := range pins {
		if _, err := l.store.Of(pin.Name.Group).Pin(pin); err != nil {
			l.node.Log.Error("a deployed copy is lost with its disk", "asset", pin.Name.Group, "error", err)
			continue
		}
		l.reportPin(pin)
	}
	l.mendSoon()
}
