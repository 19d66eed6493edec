package cdf

import (
	"cmp"
	"context"

	"github.com/spancast/spancast/internal/httpedge"
	"github.com/spancast/spancast/internal/viewerpath"
	"github.com/spancast/spancast/services/cdf/internal/content"
	"github.com/spancast/spancast/services/cdf/internal/download"
	"github.com/spancast/spancast/services/cdf/internal/store"
)

// servePackaged answers for a file of HLS or DASH, to whoever may download its asset.
func (e *edge) servePackaged(ctx context.Context, x *httpedge.Exchange, wanted viewerpath.Packaged) error {
	if err := wanted.Check(); err != nil {
		return err
	}
	title, session, err := e.admit(ctx, x.Host, wanted.Owner, downloading)
	if err != nil {
		return err
	}
	x.Set("Cache-Control", cacheControl(wanted, session != nil))
	return e.withShare(ctx, x, title, session, func() (err error) {
		var stored *store.Handle
		if session == nil {
			stored, err = e.library.OpenPackaged(ctx, title, wanted)
		} else {
			stored, err = title.OpenPackaged(ctx, wanted)
		}
		if err != nil {
			return err
		}
		return download.Answer(ctx, x, packagedFile(title, wanted, stored), stored)
	})
}

func cacheControl(file viewerpath.Packaged, inSession bool) string {
	switch entry := file.Folder == ""; {
	case inSession && entry:
		return "private, no-cache"
	case inSession:
		return "private"
	case entry:
		return "no-cache"
	}
	return "public, max-age=31536000, immutable"
}

// packagedFile has no date, since a manifest also changes with the packager's format.
func packagedFile(title *content.Title, file viewerpath.Packaged, stored *store.Handle) *download.File {
	return &download.File{Size: stored.Size(), ContentType: file.ContentType, ETag: `"` + cmp.Or(file.Folder, title.Folder()) + `"`}
}
