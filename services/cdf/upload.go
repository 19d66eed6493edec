package cdf

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/netip"
	"sync"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/prometheus/client_golang/prometheus"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/irregular"
	"github.com/spancast/spancast/internal/masters"
	"github.com/spancast/spancast/internal/node"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	"github.com/spancast/spancast/services/cdf/internal/accesslog"
	"github.com/spancast/spancast/services/cdf/internal/sessions"
	"github.com/spancast/spancast/services/cdf/internal/upload"
)

const (
	uploading = commonv1.DeliveryMode_DELIVERY_MODE_UPLOAD
	// maxUploadHeader and uploadHeaderTimeout bound a request that has not shown its session yet.
	maxUploadHeader     = 16 << 10
	uploadHeaderTimeout = 10 * time.Second
)

// uploads takes viewers' files (7.5). They have a port of their own, since the server for downloads
// reads no bodies.
type uploads struct {
	*edge
	id    string
	shelf *masters.Shelf

	// reserved has the size that each session's file may grow to, and total their sum.
	mu       sync.Mutex
	reserved map[string]int64
	total    int64
}

func serveUploads(n *node.Node, e *edge, dir string, port uint16, detector *irregular.Detector) (*uploads, error) {
	shelf, err := masters.Open(dir)
	if err != nil {
		return nil, fmt.Errorf("prepare for uploads: %w", err)
	}
	listener, err := n.Listen("upload", port)
	if err != nil {
		return nil, err
	}
	u := &uploads{edge: e, id: n.Config.ID, shelf: shelf, reserved: map[string]int64{}}
	received := n.Metrics.NewCounter(prometheus.CounterOpts{Name: "spancast_uploaded_bytes_total", Help: "Bytes of viewers' uploads received."})
	server := &http.Server{
		MaxHeaderBytes: maxUploadHeader, ReadHeaderTimeout: uploadHeaderTimeout, IdleTimeout: upload.Stall,
		ErrorLog: slog.NewLogLogger(n.Log.Handler(), slog.LevelDebug),
		Handler: &upload.Handler{Shelf: shelf, Admit: u.grant, Done: func(r *http.Request, o upload.Outcome) {
			client, _ := netip.ParseAddrPort(r.RemoteAddr)
			received.Add(float64(o.Received))
			detector.Answered(client.Addr().Unmap(), o.Status)
			e.record("upload", accesslog.Entry{
				Started: o.Started, Client: client.Addr().Unmap(), Method: r.Method, Host: r.Host, Path: r.URL.EscapedPath(), Status: o.Status, Bytes: o.Received, Err: o.Err,
			})
		}},
	}
	n.Go(func(ctx context.Context) error {
		defer context.AfterFunc(ctx, func() { _ = server.Close() })()
		if err := server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
			return err
		}
		return nil
	})
	n.OnDrain(func(ctx context.Context) { _ = server.Shutdown(ctx) }) // what is left at the deadline is cut off
	return u, nil
}

// checkRoom refuses that many more bytes of files that are not stored yet. The caller holds u.mu.
func (u *uploads) checkRoom(more int64) error {
	if room := u.library.UploadRoom() - u.total; more > room {
		return fault.New(fault.NoSpace, "the CDF %s has room for %s of uploads, too little for this file", u.id, humanize.IBytes(uint64(max(room, 0))))
	}
	return u.shelf.CheckSpace(more, "CDF "+u.id)
}

// checkOffer lets the CCF try another CDF for a file that would not fit here (7.5, note 1).
func (u *uploads) checkOffer(size int64) error {
	u.mu.Lock()
	defer u.mu.Unlock()
	return u.checkRoom(max(size, 1))
}

func (u *uploads) release(session string) {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.total -= u.reserved[session]
	delete(u.reserved, session)
}

func (u *uploads) grant(ctx context.Context, id string) (upload.Grant, error) {
	session, err := u.sessions.Find(id)
	if err != nil {
		return nil, err
	}
	if session.Mode != uploading {
		return nil, fault.New(fault.Forbidden, "this session is for %s", session.Mode)
	}
	use, err := u.sessions.Use(ctx, session)
	return grant{use, u}, err
}

// grant implements upload.Grant.
type grant struct {
	*sessions.Use
	uploads *uploads
}

func (g grant) Size() int64    { return g.Asked.GetUpload().GetSize() }
func (g grant) MaxSize() int64 { return g.Asked.GetUpload().GetMaxSize() }

func (g grant) AfterSession(f func()) {
	g.uploads.sessions.AfterEnd(g.Session, func() {
		f()
		g.uploads.release(g.ID)
	})
}

func (g grant) Reserve(size int64) error {
	u := g.uploads
	u.mu.Lock()
	defer u.mu.Unlock()
	more := size - u.reserved[g.ID]
	if err := u.checkRoom(max(more, 0)); err != nil {
		return err
	}
	u.reserved[g.ID], u.total = size, u.total+more
	return nil
}

// Keep goes on if the viewer leaves, so that one who comes back finds the work done.
func (g grant) Keep(file *masters.Upload) error {
	ctx, key := g.Context(), g.Title.Key
	version, renditions, err := file.Finish(ctx, key.ID)
	if err != nil {
		return fmt.Errorf("index %s: %w", key, err)
	}
	record := &commonv1.Asset{Key: key.Proto(), Version: version, Renditions: renditions, IngestedAt: timestamppb.Now()}
	if err := g.uploads.library.KeepUpload(ctx, g.ID, record, file); err != nil {
		return err
	}
	g.uploads.release(g.ID)
	g.uploads.reporter.publish(g.Session, &commonv1.Event{Kind: commonv1.EventKind_EVENT_KIND_UPLOADED, Ue: g.Latest().GetUe(), Bytes: asset.Main(record).GetSize()})
	return nil
}
