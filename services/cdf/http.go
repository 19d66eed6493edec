package cdf

import (
	"context"
	"errors"
	"net/http"
	"strings"

	"github.com/spancast/spancast/internal/httpedge"
	"github.com/spancast/spancast/internal/viewerpath"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	"github.com/spancast/spancast/services/cdf/internal/accesslog"
	"github.com/spancast/spancast/services/cdf/internal/download"
)

// Serve implements httpedge.Handler.
func (e *edge) Serve(ctx context.Context, x *httpedge.Exchange) error {
	err := e.serve(ctx, x)
	if err == nil {
		return nil
	}
	// A CCF finds the session's next CDF itself.
	if moved, ok := errors.AsType[*viewerpath.Moved](err); ok && strings.HasPrefix(moved.URL, "http:") && checkDownloadPath(commonv1.DownloadPath_DOWNLOAD_PATH_CDF, x.Via) == nil {
		x.Redirect(moved.Address(), x.Path)
		return nil
	}
	return err
}

func (e *edge) serve(ctx context.Context, x *httpedge.Exchange) error {
	wanted, packaged := viewerpath.ParsePackaged(x.Path)
	if packaged && !x.AllowAnyOrigin() || !x.ReadOnly() {
		return nil
	}
	if packaged {
		return e.servePackaged(ctx, x, wanted)
	}
	title, session, err := e.admit(ctx, x.Host, x.Path, downloading)
	if err != nil {
		return err
	}
	file := download.File{
		Size: title.Rendition.GetSize(), ContentType: title.Rendition.GetContentType(),
		ETag: title.ETag, LastModified: title.LastModified, Modified: title.Modified,
	}
	if session != nil {
		x.Set("Cache-Control", "private")
	}
	return e.withShare(ctx, x, title, session, func() error {
		if x.Method == http.MethodGet {
			e.library.AcquireIndex(ctx, title)
		}
		return download.Answer(ctx, x, &file, title.OpenMedia())
	})
}

// Done implements httpedge.Handler.
func (e *edge) Done(x *httpedge.Exchange) {
	e.httpBytes.Add(float64(x.Sent))
	e.record("http", accesslog.Entry{
		Started: x.Started, Client: x.Client, Method: x.Method, Host: x.Host, Path: x.Path, Status: x.Status, Bytes: x.Sent, Err: x.Err,
	})
}
