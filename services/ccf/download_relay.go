package ccf

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"time"

	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/httpedge"
	"github.com/spancast/spancast/internal/membership"
	"github.com/spancast/spancast/internal/role"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	ypv1 "github.com/spancast/spancast/pkg/api/yp/v1"
)

// headTimeout is how long a CDF may take to start an answer. It outlasts the wait for a turn at packaging.
const headTimeout = 15 * time.Second

// relayedFields are all that a CDF acts on. A request is rebuilt, and never passed on as it came.
var relayedFields = []string{"Range", "If-Range", "If-Match", "If-None-Match", "If-Modified-Since", "If-Unmodified-Since"}

// relay is one request in proxy mode (7.6.1.2), and the body of its answer.
type relay struct {
	*downloads
	request
	// ctx ends when the answer must stop at once.
	ctx   context.Context
	abort context.CancelFunc
	asked *ypv1.HttpRequest
	tried []string
	call  *call
	// head is that of the first answer, which the viewer has.
	head *ypv1.HttpHead
}

func (d *downloads) relay(ctx context.Context, x *httpedge.Exchange, to request) error {
	r := &relay{downloads: d, request: to, asked: &ypv1.HttpRequest{
		Asset: to.asset.Proto(), ViewerIp: x.Client.WithZone("").String(), Head: x.Method == http.MethodHead,
		Host: []byte(x.Host), Path: []byte(to.path), Query: []byte(x.Query),
	}}
	for _, name := range relayedFields {
		if value := x.Header.Get(name); value != "" {
			r.asked.Fields = append(r.asked.Fields, &ypv1.HttpField{Name: name, Value: []byte(value)})
		}
	}
	r.ctx, r.abort = context.WithCancel(ctx)
	d.relays.Add(1)
	x.Body = r
	if err := r.ask(d.noCDF()); err != nil {
		return err
	}
	r.head = r.call.head
	x.Status, x.Length, x.DSCP, x.Abort = int(r.head.GetStatus()), r.head.GetLength(), uint8(r.head.GetDscp()), r.ctx
	for _, field := range r.head.GetFields() {
		x.Set(field.GetName(), string(field.GetValue()))
	}
	return nil
}

// ask goes from CDF to CDF until one answers (steps 2 to 6). If none is left, it returns the last
// refusal, which starts as err.
func (r *relay) ask(err error) error {
	for fault.Of(err).TryAnother() && len(r.tried) < maxTries {
		cdf := r.next()
		if cdf == "" {
			break
		}
		if r.tried = append(r.tried, cdf); len(r.tried) > 1 {
			r.retries.Inc()
		}
		if r.call, err = r.start(cdf); r.ctx.Err() == nil {
			r.failures.Note(time.Now(), cdf, fault.Of(err) == fault.Unavailable)
		}
	}
	return err
}

// next returns a CDF that has not been tried, if there is one. A session has to move there first.
func (r *relay) next() string {
	if len(r.tried) < len(r.cdfs) {
		return r.cdfs[len(r.tried)]
	}
	if r.session == nil {
		return ""
	}
	id := r.session.GetSessionId()
	moved, err := r.modify(r.ctx, id, &commonv1.SessionChange{LeaveCdf: r.tried[len(r.tried)-1]})
	cdf := moved.GetCdf()
	if err != nil {
		// The CDF may be dead, or another request may have moved the session.
		r.awaitSession(r.ctx, id, func(s *commonv1.OpenSession) bool { return !slices.Contains(r.tried, s.GetCdf().GetId()) })
		holder, _ := r.claim(r.ctx, id)
		cdf = holder.GetCdf()
	}
	if slices.Contains(r.tried, cdf.GetId()) {
		return ""
	}
	return cdf.GetId()
}

// Send implements httpedge.Body. When a CDF fails in mid-answer, the next one sends the rest.
func (r *relay) Send(w httpedge.Writer) error {
	var sent int64
	for {
		for piece := range r.call.pieces {
			if _, err := w.Write(piece); err != nil {
				return err
			}
			sent += int64(len(piece))
			// If the call has broken, its reader says why.
			_ = r.call.stream.Send(&ypv1.DeliverRequest{Part: &ypv1.DeliverRequest_Taken{Taken: int64(len(piece))}})
		}
		if sent == r.head.GetLength() {
			return nil
		}
		if err := r.resume(sent, r.call.err); err != nil {
			return err
		}
	}
}

func (r *relay) resume(sent int64, broken error) error {
	// The dividers of a multipart body are the first CDF's own, so that one cannot be resumed.
	var start int64
	if _, err := fmt.Sscanf(field(r.head, "Content-Range"), "bytes %d-", &start); r.head.GetStatus() != http.StatusOK &&
		(r.head.GetStatus() != http.StatusPartialContent || err != nil) {
		return broken
	}
	r.asked.Fields = []*ypv1.HttpField{
		{Name: "Range", Value: fmt.Appendf(nil, "bytes=%d-%d", start+sent, start+r.head.GetLength()-1)},
		{Name: "If-Match", Value: []byte(field(r.head, "ETag"))},
	}
	if err := r.ask(broken); err != nil {
		return err
	}
	if rest := r.call.head; rest.GetStatus() != http.StatusPartialContent || rest.GetLength() != r.head.GetLength()-sent {
		return fault.New(fault.Unavailable, "the next CDF has another version of %s", r.asset)
	}
	return nil
}

// Close implements httpedge.Body.
func (r *relay) Close() {
	r.abort()
	r.relays.Add(-1)
}

func field(head *ypv1.HttpHead, name string) string {
	for _, f := range head.GetFields() {
		if f.GetName() == name {
			return string(f.GetValue())
		}
	}
	return ""
}

// call is one CDF's answer.
type call struct {
	stream ypv1.DownloadService_DeliverClient
	head   *ypv1.HttpHead
	// pieces has room for all that the CDF may send ahead. err is set when it is closed.
	pieces chan []byte
	err    error
}

func (r *relay) start(cdf string) (_ *call, err error) {
	ctx, cancel := context.WithCancel(r.ctx)
	late := time.AfterFunc(headTimeout, cancel)
	c := &call{pieces: make(chan []byte, httpedge.RelayWindow)}
	if c.stream, err = ypv1.NewDownloadServiceClient(r.peers.To(membership.Selector{Role: role.CDF, ID: cdf})).Deliver(ctx); err == nil {
		_ = c.stream.Send(&ypv1.DeliverRequest{Part: &ypv1.DeliverRequest_Request{Request: r.asked}}) // Recv has the cause
		var first *ypv1.DeliverResponse
		first, err = c.stream.Recv()
		c.head = first.GetHead()
	}
	if !late.Stop() {
		err = fault.New(fault.Unavailable, "the CDF %s did not answer in %v", cdf, headTimeout)
	}
	if err != nil {
		cancel()
		return nil, ofCDF(err)
	}
	go func() {
		defer cancel()
		defer close(c.pieces)
		// The end of a session must not wait behind the pieces of a viewer who takes none.
		if c.err = ofCDF(c.read(ctx)); fault.Of(c.err) == fault.UnknownSession {
			r.abort()
		}
	}()
	return c, nil
}

func (c *call) read(ctx context.Context) error {
	for {
		next, err := c.stream.Recv()
		if err != nil {
			return err
		}
		select {
		case c.pieces <- next.GetData():
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// ofCDF counts a CDF's own failure, such as that of its disk, as one that another need not have.
func ofCDF(err error) error {
	if errors.Is(err, io.EOF) || fault.Of(err) == fault.Internal {
		return fault.New(fault.Unavailable, "the CDF's answer ended: %w", err)
	}
	return err
}
