package cdf

import (
	"context"
	"io"
	"net/http"
	"net/netip"
	"time"

	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/media/index"
	"github.com/spancast/spancast/services/cdf/internal/accesslog"
	"github.com/spancast/spancast/services/cdf/internal/content"
	"github.com/spancast/spancast/services/cdf/internal/sessions"
	"github.com/spancast/spancast/services/cdf/internal/store"
	"github.com/spancast/spancast/services/cdf/internal/streamer"
)

// Find implements streamer.Library.
func (e *edge) Find(ctx context.Context, host, path string, client netip.Addr) (streamer.Title, error) {
	p := &presentation{edge: e, entry: accesslog.Entry{Started: time.Now(), Client: client, Method: "RTSP", Host: host, Path: path}}
	var err error
	if p.title, p.session, err = e.admit(ctx, host, path, streaming); err != nil {
		return nil, p.refuse(err)
	}
	return p, nil
}

// presentation is a title that one RTSP client has been admitted to.
type presentation struct {
	edge    *edge
	title   *content.Title
	session *sessions.Session
	entry   accesslog.Entry
}

func (p *presentation) refuse(err error) error {
	entry := p.entry
	entry.Status, entry.Err = fault.Of(err).RTSPStatus(), err
	p.edge.record("rtsp", entry)
	return err
}

func (p *presentation) Name() string { return p.title.Key.ID }

func (p *presentation) Modified() time.Time { return p.title.Modified }

func (p *presentation) Describe(ctx context.Context) (index.Film, error) {
	x, err := p.title.Index(ctx)
	if err != nil {
		return index.Film{}, p.refuse(err)
	}
	return x.Film, nil
}

func (p *presentation) Begin(ctx context.Context) (streamer.Viewing, error) {
	v := &viewing{presentation: p}
	var err error
	if v.index, err = p.title.Index(ctx); err != nil {
		return nil, p.refuse(err)
	}
	if p.session != nil {
		v.use, err = p.edge.sessions.Use(p.session)
	} else {
		v.use, err = p.edge.sessions.Stream(p.title)
	}
	if err != nil {
		return nil, p.refuse(err)
	}
	v.indexBytes, v.media = p.title.OpenIndex(), p.title.OpenMedia()
	p.edge.library.Acquire(ctx, p.title)
	return v, nil
}

type viewing struct {
	*presentation
	use               sessions.Use
	index             *index.Index
	indexBytes, media *store.Handle
}

func (v *viewing) Context() context.Context { return v.use.Context() }

func (v *viewing) Index() *index.Index { return v.index }

func (v *viewing) Readers(ctx context.Context) (indexBytes, media io.ReaderAt) {
	return v.indexBytes.Reader(ctx), v.media.Reader(ctx)
}

func (v *viewing) Close(sent int64) {
	v.indexBytes.Close()
	v.media.Close()
	v.use.Close()
	entry := v.entry
	entry.Status, entry.Bytes = http.StatusOK, sent
	v.edge.record("rtsp", entry)
}
