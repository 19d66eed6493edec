package content

import (
	"context"
	"time"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/changelog"
	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/masters"
	"github.com/spancast/spancast/internal/membership"
	"github.com/spancast/spancast/internal/transfer"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	ypv1 "github.com/spancast/spancast/pkg/api/yp/v1"
	"github.com/spancast/spancast/services/cdf/internal/store"
)

const (
	// announceGrace outlasts an announcement that timed out here and still takes effect.
	announceGrace = time.Minute
	// catchUpTimeout is how long an upload waits for this CDF's view of the change log.
	catchUpTimeout = 5 * time.Second
	// maxAmended is how many changes may wait to be looked at. The next round finds the rest.
	maxAmended = 1024
)

// UploadRoom returns how many more bytes can be kept from eviction.
func (l *Library) UploadRoom() int64 { return l.store.Sum((*store.Store).PinRoom) }

// KeepUpload stores a viewer's file and has it listed (7.5). Once it has returned nil, the copy stays
// until a COF has the master, or the asset is removed.
func (l *Library) KeepUpload(ctx context.Context, session string, record *commonv1.Asset, file *masters.Upload) error {
	t := l.Title(record, nil)
	l.noteAnnouncing(t.pinName(), time.Now().Add(transferLimit))
	defer func() { l.noteAnnouncing(t.pinName(), time.Now()) }()
	if err := l.storeUpload(ctx, t, file, unlisted); err != nil {
		return err
	}
	listed, err := l.ccf.AnnounceUpload(ctx, &ypv1.AnnounceUploadRequest{Asset: record, SessionId: session})
	if err != nil {
		if fault.Of(err) == fault.InUse {
			l.unpinIf(t.pinName(), unlisted)
		}
		return err
	}
	// The removal of an earlier asset of this id may have taken the copy, or be about to.
	catchingUp, cancel := context.WithTimeout(ctx, catchUpTimeout)
	defer cancel()
	if err := l.node.View.Await(catchingUp, listed.GetLastChange()); err != nil {
		return fault.New(fault.Unavailable, "this CDF is behind with the change log; try again")
	}
	return l.storeUpload(ctx, t, file, uploaded)
}

// transferLimit is longer than any file takes to be stored.
const transferLimit = 24 * time.Hour

func (l *Library) noteAnnouncing(name store.Name, until time.Time) {
	l.placing.Lock()
	defer l.placing.Unlock()
	l.announcing[name] = until
}

func (l *Library) storeUpload(ctx context.Context, t *Title, file *masters.Upload, why standing) error {
	arrival, err := l.expect(t, false, why)
	if err != nil {
		return err
	}
	return arrival.fill(ctx, func(p part) store.Source {
		return func(_ context.Context, first, count int64, take func([]byte, uint32) error) error {
			from, err := file.OpenFetched(p.request(t.Asset, first, count))
			if err != nil {
				return err
			}
			defer from.Close()
			return transfer.Read(from, first, count, take)
		}
	})
}

// ReleaseUpload makes cache of an upload, unless it has been deployed meanwhile.
func (l *Library) ReleaseUpload(key asset.Key, version string) {
	l.unpinIf(store.Name{Group: key.String(), Item: version}, uploaded)
}

func (l *Library) unpinIf(name store.Name, atMost standing) {
	l.placing.Lock()
	defer l.placing.Unlock()
	if pin, pinned := l.pinOf(name); pinned && noteOf(pin).standing <= atMost {
		l.unpin(keyOf(name.Group), name.Item)
	}
}

// tendUploads lets go of each upload that has got its master, or that never was listed.
func (l *Library) tendUploads() {
	amended := make(chan asset.Key, maxAmended)
	l.node.View.Subscribe(func(news membership.News) {
		for _, change := range news.Changes {
			if change.Kind == changelog.Amended && len(l.store.Of(change.Key().String()).PinsOf(change.Key().String())) > 0 {
				select {
				case amended <- change.Key():
				default:
				}
			}
		}
	})
	l.node.Go(func(ctx context.Context) error {
		for rounds := time.Tick(announceGrace); ; {
			var pins []store.Pin
			select {
			case <-ctx.Done():
				return nil
			case key := <-amended:
				pins = l.store.Of(key.String()).PinsOf(key.String())
			case <-rounds:
				pins = l.store.Pins()
				l.forgetAnnounced()
			}
			for _, pin := range pins {
				if noteOf(pin).standing != deployed {
					l.tend(ctx, pin)
				}
			}
		}
	})
}

func (l *Library) forgetAnnounced() {
	l.placing.Lock()
	defer l.placing.Unlock()
	for name, at := range l.announcing {
		if time.Since(at) > announceGrace {
			delete(l.announcing, name)
		}
	}
}

// tend leaves what fails to the next round. An upload that was acknowledged stays even if the
// catalogue lacks it, so an empty or restored etcd costs none.
func (l *Library) tend(ctx context.Context, pin store.Pin) {
	key := keyOf(pin.Name.Group)
	t, err := l.titles.Refresh(ctx, key)
	if err != nil && fault.Of(err) != fault.UnknownAsset {
		return
	}
	if err != nil || t.Asset.GetVersion() != pin.Name.Item {
		l.placing.Lock()
		defer l.placing.Unlock()
		_, trying := l.announcing[pin.Name]
		if now, pinned := l.pinOf(pin.Name); pinned && !trying && noteOf(now).standing == unlisted {
			l.unpin(key, pin.Name.Item)
		}
	} else if len(t.Asset.GetCofs()) > 0 {
		// The ALF has the last word, since the master may be going again.
		release := &commonv1.Removal{Key: key.Proto(), Version: pin.Name.Item, Cdf: l.node.Config.ID, ReleaseUpload: true}
		if _, err := l.ccf.RequestRemoval(ctx, &ypv1.RequestRemovalRequest{Removal: release}); err != nil {
			l.node.Log.Debug("an upload stays pinned", "asset", key, "error", err)
		}
	}
}
