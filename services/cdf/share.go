package cdf

import (
	"context"
	"os"

	"github.com/spancast/spancast/internal/httpedge"
	"github.com/spancast/spancast/services/cdf/internal/content"
	"github.com/spancast/spancast/services/cdf/internal/sessions"
	"github.com/spancast/spancast/services/cdf/internal/shaper"
)

// withShare takes a request's share of the CDF, has answer fill x in, and keeps the share until
// the body has been sent. session is nil for a viewer who came without one.
func (e *edge) withShare(ctx context.Context, x *httpedge.Exchange, title *content.Title, session *sessions.Session, answer func() error) (err error) {
	s := share{ctx: ctx}
	reported := session != nil || e.comesByCCF(x, title)
	if session == nil {
		terms := e.termsOf(title, downloading, nil)
		x.DSCP = uint8(terms.QoS.DSCP)
		if s.flow, s.release, err = e.sessions.Download(terms); err != nil {
			return err
		}
	} else {
		if err := checkDownloadPath(session.Asked.GetDownloadPath(), x.Via); err != nil {
			return err
		}
		use, err := e.sessions.Use(ctx, session)
		if err != nil {
			return err
		}
		s.flow, s.release, x.Abort, x.DSCP = use.Flow, use.Close, use.Context(), uint8(session.QoS.DSCP)
	}
	if reported {
		s.release = e.deliveries.before(s.release, x, title, session)
	}
	if s.release == nil {
		return answer()
	}
	// Deferred, so that not even a panic keeps a share for good.
	defer func() {
		if s.Body = x.Body; x.Body == nil {
			s.release()
		} else {
			x.Body = new(s)
		}
	}()
	return answer()
}

// share is a body that holds a session or some bit rate, or whose end is reported.
type share struct {
	httpedge.Body
	ctx     context.Context
	flow    *shaper.Flow // nil where the body need not wait
	release func()
}

func (s *share) Send(w httpedge.Writer) error {
	if s.flow != nil {
		w = shapedWriter{s, w}
	}
	return s.Body.Send(w)
}

func (s *share) Close() {
	s.Body.Close()
	s.release()
}

type shapedWriter struct {
	share *share
	to    httpedge.Writer
}

func (w shapedWriter) Write(p []byte) (int, error) {
	done, err := w.inSteps(int64(len(p)), func(done, n int64) error {
		_, err := w.to.Write(p[done : done+n])
		return err
	})
	return int(done), err
}

func (w shapedWriter) SendFile(f *os.File, offset, size int64) error {
	_, err := w.inSteps(size, func(done, n int64) error { return w.to.SendFile(f, offset+done, n) })
	return err
}

func (w shapedWriter) inSteps(size int64, send func(done, n int64) error) (done int64, _ error) {
	for done < size {
		n, err := w.share.flow.Take(w.share.ctx, size-done)
		if err == nil {
			err = send(done, n)
		}
		if err != nil {
			return done, err
		}
		done += n
	}
	return done, nil
}
