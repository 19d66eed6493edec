package cdf

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"io"
	"net/http"
	"time"

	"github.com/spancast/spancast/internal/config"
	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/media/index"
	"github.com/spancast/spancast/internal/membership"
	"github.com/spancast/spancast/internal/role"
	"github.com/spancast/spancast/internal/viewerpath"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	"github.com/spancast/spancast/services/cdf/internal/accesslog"
	"github.com/spancast/spancast/services/cdf/internal/restrict"
	"github.com/spancast/spancast/services/cdf/internal/sessions"
	"github.com/spancast/spancast/services/cdf/internal/store"
	"github.com/spancast/spancast/services/cdf/internal/streamer"
)

// Find implements streamer.Library.
func (e *edge) Find(ctx context.Context, r streamer.Request) (streamer.Title, error) {
	p := &presentation{edge: e, entry: accesslog.Entry{Started: time.Now(), Client: r.Client, Method: "RTSP", Host: r.Host, Path: r.Path}}
	title, session, err := e.admit(ctx, r.Host, r.Path, streaming)
	if err == nil {
		err = checkControlPath(session, r)
	}
	if err == nil && session != nil {
		err = e.drainer.moveFirst(ctx, session)
	}
	if err != nil {
		return nil, p.refuse(err)
	}
	if p.session = session; session != nil {
		p.terms = session.Terms
	} else {
		p.terms = e.termsOf(title, streaming, nil)
	}
	return p, nil
}

// checkControlPath keeps a session that is to pass a CCF's checks or TLS from going round them,
// and a relay from reaching anything but its own session.
func checkControlPath(session *sessions.Session, r streamer.Request) error {
	var due string
	if session != nil && session.Asked.GetControl() == commonv1.ControlPath_CONTROL_PATH_CCF {
		due = session.ID
	}
	if r.Relayed != due || session != nil && session.Asked.GetSecure() && !r.Secure {
		return fault.New(fault.Forbidden, "this session is served only at the URL that it was given")
	}
	return nil
}

// presentation is a title that one RTSP client has been admitted to.
type presentation struct {
	edge    *edge
	terms   sessions.Terms
	session *sessions.Session
	entry   accesslog.Entry
	// carries is the id of a stream that another CDF began.
	carries string
}

func (p *presentation) refuse(err error) error {
	entry := p.entry
	entry.Status, entry.Err = fault.Of(err).RTSPStatus(), err
	if moved, ok := errors.AsType[*viewerpath.Moved](err); ok && moved.URL != "" {
		entry.Status, entry.Err = http.StatusFound, nil
	}
	p.edge.record("rtsp", entry)
	return err
}

func (p *presentation) Name() string { return p.terms.Title.Key.ID }

func (p *presentation) Modified() time.Time { return p.terms.Title.Modified }

func (p *presentation) QoS() config.QoS { return p.terms.QoS }

func (p *presentation) Describe(ctx context.Context) (index.Film, error) {
	x, err := p.terms.Title.Index(ctx)
	if err != nil {
		return index.Film{}, p.refuse(err)
	}
	return x.Film, nil
}

func (p *presentation) Begin(ctx context.Context) (streamer.Viewing, error) {
	v := &viewing{presentation: p, id: cmp.Or(p.carries, rand.Text())}
	var err error
	if v.index, err = p.terms.Title.Index(ctx); err != nil {
		return nil, p.refuse(err)
	}
	if p.session != nil {
		v.use, err = p.edge.sessions.Use(ctx, p.session)
	} else {
		v.use, err = p.edge.sessions.Stream(p.terms)
	}
	if err != nil {
		return nil, p.refuse(err)
	}
	if p.carries != "" {
		v.use.KeepPlace()
	}
	v.indexBytes, v.media = p.terms.Title.OpenIndex(), p.terms.Title.OpenMedia()
	p.edge.library.Acquire(ctx, p.terms.Title)
	return v, nil
}

type viewing struct {
	*presentation
	id                string
	use               *sessions.Use
	index             *index.Index
	indexBytes, media *store.Handle
}

func (v *viewing) Context() context.Context { return v.use.Context() }

func (v *viewing) Index() *index.Index { return v.index }

func (v *viewing) Readers(ctx context.Context) (indexBytes, media io.ReaderAt) {
	return v.indexBytes.Reader(ctx), v.media.Reader(ctx)
}

func (v *viewing) Policy() *restrict.Policy { return v.use.Policy }

func (v *viewing) ID() string { return v.id }

func (v *viewing) Follow(stream streamer.Live) { v.use.Follow(stream) }

func (v *viewing) Followed() bool { return v.session != nil }

func (v *viewing) Progress(place restrict.Place, stream *commonv1.StreamState) {
	v.use.Note(place, stream)
}

// Stranded is true once the CCF that the viewer spoke to has gone.
func (v *viewing) Stranded() bool {
	then := v.use.RelayedBy.Load()
	now := v.edge.view.Now().Member(role.CCF, then.GetId())
	return then != nil && (!membership.SameRun(then, now) || v.edge.reporter.node.Peers.Down(now))
}

func (v *viewing) Hurry(lead time.Duration) bool { return v.use.Flow.Hurry(lead) }

func (v *viewing) Report(e *commonv1.Event) {
	e.StreamId, e.Ue = v.id, &commonv1.Ue{Ip: v.entry.Client.String()}
	v.edge.reporter.publish(v.use.Session, e)
}

func (v *viewing) Close(sent int64) {
	v.indexBytes.Close()
	v.media.Close()
	v.use.Close()
	entry := v.entry
	entry.Status, entry.Bytes = http.StatusOK, sent
	v.edge.record("rtsp", entry)
}
