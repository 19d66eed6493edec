package cdf

import (
	"context"

	"github.com/spancast/spancast/internal/httpedge"
	"github.com/spancast/spancast/internal/viewerpath"
	"github.com/spancast/spancast/services/cdf/internal/accesslog"
	"github.com/spancast/spancast/services/cdf/internal/download"
	"github.com/spancast/spancast/services/cdf/internal/sessions"
	"github.com/spancast/spancast/services/cdf/internal/store"
)

// Serve implements httpedge.Handler.
func (e *edge) Serve(ctx context.Context, x *httpedge.Exchange) error {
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
	if session == nil {
		return download.Answer(ctx, x, &file, title.OpenMedia())
	}
	use, err := e.sessions.Use(session)
	if err != nil {
		return err
	}
	x.Abort = use.Context()
	x.Set("Cache-Control", "private")
	return download.Answer(ctx, x, &file, sessionContent{title.OpenMedia(), use})
}

// sessionContent keeps its session from timing out during a download.
type sessionContent struct {
	*store.Handle
	use sessions.Use
}

func (c sessionContent) Close() {
	c.Handle.Close()
	c.use.Close()
}

// Done implements httpedge.Handler.
func (e *edge) Done(x *httpedge.Exchange) {
	e.httpBytes.Add(float64(x.Sent))
	e.record("http", accesslog.Entry{
		Started: x.Started, Client: x.Client, Method: x.Method, Host: x.Host, Path: x.Path, Status: x.Status, Bytes: x.Sent, Err: x.Err,
	})
}
