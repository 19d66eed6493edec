package cdf

import (
	"context"
	"net/http"
	"time"

	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/httpedge"
	"github.com/spancast/spancast/internal/node"
	"github.com/spancast/spancast/internal/viewerpath"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	"github.com/spancast/spancast/services/cdf/internal/content"
	"github.com/spancast/spancast/services/cdf/internal/download"
	"github.com/spancast/spancast/services/cdf/internal/sessions"
)

// sumsEvery is how soon a sum is reported once it is due.
const sumsEvery = time.Second

// deliveries tells the CCFs how each download went (7.6.1.4, step 8).
type deliveries struct {
	edge  *edge
	tally download.Tally
}

func newDeliveries(n *node.Node, e *edge) *deliveries {
	d := &deliveries{edge: e}
	n.Go(func(ctx context.Context) error {
		for tick := time.Tick(sumsEvery); ; d.reportSums() {
			select {
			case <-tick:
			case <-ctx.Done():
				return nil
			}
		}
	})
	n.OnDrain(func(context.Context) { d.reportDue(func(download.Viewer) bool { return true }) })
	return d
}

// before returns a release that first reports x's answer. The one given may be nil.
func (d *deliveries) before(release func(), x *httpedge.Exchange, title *content.Title, session *sessions.Session) func() {
	viewer := download.Viewer{IP: x.Client.WithZone(""), Asset: title.Key}
	if session != nil {
		viewer.Session, viewer.Partner = session.ID, session.Asked.GetPartner()
	}
	return func() {
		if release != nil {
			defer release()
		}
		if x.Method != http.MethodGet || x.Status != http.StatusOK && x.Status != http.StatusPartialContent {
			return
		}
		delivery := download.Delivery{Viewer: viewer, Bytes: x.Sent, Broken: whyBroken(x)}
		_, packaged := viewerpath.ParsePackaged(x.Path)
		if !d.tally.Add(delivery, packaged, time.Now()) {
			d.publish(delivery)
		}
	}
}

// whyBroken is empty for an answer that was sent whole. Errors can name the CDN's addresses and
// paths, so their words are left for the access log.
func whyBroken(x *httpedge.Exchange) string {
	switch {
	case x.Sent == x.Length:
		return ""
	case x.Abort != nil && x.Abort.Err() != nil:
		return context.Cause(x.Abort).Error()
	case fault.Of(x.Err).TryAnother():
		return "the CDF could not get the content"
	}
	return "the connection broke"
}

func (d *deliveries) reportSums() {
	_, draining := d.edge.sessions.Load()
	d.reportDue(func(v download.Viewer) bool {
		if draining || v.Session == "" {
			return draining
		}
		_, err := d.edge.sessions.Find(v.Session)
		return err != nil
	})
}

func (d *deliveries) reportDue(gone func(download.Viewer) bool) {
	for _, sum := range d.tally.Due(time.Now(), gone) {
		d.publish(sum)
	}
}

func (d *deliveries) publish(delivery download.Delivery) {
	d.edge.reporter.emit(&commonv1.Event{
		Kind: commonv1.EventKind_EVENT_KIND_DELIVERED, SessionId: delivery.Session, Partner: delivery.Partner, Asset: delivery.Asset.Proto(),
		Ue: &commonv1.Ue{Ip: delivery.IP.String()}, Bytes: delivery.Bytes, Reason: delivery.Broken,
	})
}
