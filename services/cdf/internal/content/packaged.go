package content

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/media/packager"
	"github.com/spancast/spancast/internal/viewerpath"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	"github.com/spancast/spancast/services/cdf/internal/store"
)

const (
	// maxPackagings bounds the memory that packaging takes, since each file is built whole.
	maxPackagings = 8
	// packagingWait is about as long as a player waits for a segment.
	packagingWait = 10 * time.Second
)

var (
	errBusy     = fault.New(fault.Unavailable, "%d files are being packaged, and no turn came in %v", maxPackagings, packagingWait)
	errReplaced = fault.New(fault.UnknownAsset, "this version of the asset is not served; start again from its manifest")
)

// Folder returns the folder of the title's packaged files.
func (t *Title) Folder() string { return viewerpath.Folder(t.Asset.GetVersion()) }

// OpenPackaged opens a file of HLS or DASH, which it packages unless the store has it.
func (t *Title) OpenPackaged(ctx context.Context, file viewerpath.Packaged) (*store.Handle, error) {
	if file.Folder != "" && file.Folder != t.Folder() {
		return nil, errReplaced
	}
	if err := asset.CheckMode(t.Asset, commonv1.DeliveryMode_DELIVERY_MODE_STREAMING); err != nil {
		return nil, err
	}
	item, from := file.Name, t.renditions
	if file.Folder != "" {
		i := slices.IndexFunc(t.renditions, func(r *rendition) bool { return r.name == file.Rendition })
		if i < 0 {
			return nil, fault.New(fault.UnknownAsset, "%q has no rendition %q", t.Key.ID, file.Rendition)
		}
		item, from = file.Rendition+"/"+file.Name, from[i:i+1]
	}
	name := store.Name{Group: t.Key.String(), Item: t.Folder() + "/" + item}
	return t.library.store.Of(t.Key.String()).Made(ctx, name, func(ctx context.Context) ([]byte, error) { return t.pack(ctx, file, from) })
}

// OpenPackaged is that of the title which the file's folder names: current, or one that it has
// replaced while this CDF was serving it. So a viewer in mid-film goes on with the same version.
func (l *Library) OpenPackaged(ctx context.Context, current *Title, file viewerpath.Packaged) (*store.Handle, error) {
	if file.Folder == "" || file.Folder == current.Folder() {
		return current.OpenPackaged(ctx, file)
	}
	for former := range l.titles.Former(current.Key) {
		if former.Folder() == file.Folder {
			stored, err := former.OpenPackaged(ctx, file)
			if errors.Is(err, errNoMaster) {
				break
			}
			return stored, err
		}
	}
	return nil, errReplaced
}

func (t *Title) pack(ctx context.Context, file viewerpath.Packaged, from []*rendition) (data []byte, err error) {
	select {
	case t.library.packaging <- struct{}{}:
		defer func() { <-t.library.packaging }()
	case <-time.After(packagingWait):
		return nil, errBusy
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	inputs := make([]packager.Rendition, len(from))
	for i, r := range from {
		x, err := t.indexOf(ctx, r)
		if err != nil {
			return nil, err
		}
		indexBytes, media := t.open(r.index), t.open(r.media)
		defer indexBytes.Close()
		defer media.Close()
		inputs[i] = packager.Rendition{Name: r.name, Index: x, IndexBytes: indexBytes.Reader(ctx), Media: media.Reader(ctx)}
	}
	switch {
	case file.Folder != "":
		data, err = packager.File(inputs[0], file.Name)
	case file.Name == viewerpath.HLSEntry:
		data, err = packager.Master(t.Folder()+"/", inputs)
	default:
		data, err = packager.MPD(t.Folder()+"/", inputs)
	}
	if err != nil {
		return nil, fmt.Errorf("package %s of %q: %w", file.Name, t.Key.ID, err)
	}
	t.library.packaged.Add(1)
	return data, nil
}
