package cdf

import (
	"context"
	"strconv"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/membership"
	"github.com/spancast/spancast/internal/node"
	"github.com/spancast/spancast/internal/viewerpath"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	"github.com/spancast/spancast/services/cdf/internal/accesslog"
	"github.com/spancast/spancast/services/cdf/internal/content"
	"github.com/spancast/spancast/services/cdf/internal/sessions"
	"github.com/spancast/spancast/services/cdf/internal/usage"
)

const (
	streaming   = commonv1.DeliveryMode_DELIVERY_MODE_STREAMING
	downloading = commonv1.DeliveryMode_DELIVERY_MODE_DOWNLOAD
)

// edge is the viewers' side of a CDF. Every request takes the same steps:
//
//	match service, authorise, look up   admit, for both protocols
//	take a share                        withShare or Begin: a place, and bit rate
//	fill, send                          download.Answer or the streamer, reading from the store; a miss of HLS or DASH is packaged
//	log                                 record
type edge struct {
	cluster  string
	view     *membership.View
	library  *content.Library
	sessions *sessions.Table
	reporter *reporter
	drainer  *drainer
	usage    usage.Counts
	access   *accesslog.Log // nil when it is off

	deliveries *deliveries

	requests  *prometheus.CounterVec
	httpBytes prometheus.Counter
}

func newEdge(n *node.Node, library *content.Library, table *sessions.Table) *edge {
	return &edge{
		cluster: n.Config.Cluster, view: n.View, library: library, sessions: table,
		requests: n.Metrics.NewCounterVec(prometheus.CounterOpts{
			Name: "spancast_deliveries_total", Help: "HTTP requests and RTSP viewings that have ended.",
		}, []string{"protocol", "status"}),
		httpBytes: n.Metrics.NewCounter(prometheus.CounterOpts{Name: "spancast_http_bytes_total", Help: "Bytes of content sent over HTTP."}),
	}
}

// admit returns the title that a viewer may have in mode, and its session if it came with one.
func (e *edge) admit(ctx context.Context, host, path string, mode commonv1.DeliveryMode) (*content.Title, *sessions.Session, error) {
	target, err := viewerpath.Resolve(e.view.Now().Config, host, path)
	if err != nil {
		return nil, nil, err
	}
	if target.Session != "" {
		session, err := e.sessions.Find(target.Session)
		if err != nil {
			return nil, nil, err
		}
		if session.Mode != mode {
			return nil, nil, fault.New(fault.Forbidden, "this session is for %s", session.Mode)
		}
		return session.Title, session, nil
	}
	if !target.Service.Uses(e.cluster) {
		return nil, nil, fault.New(fault.Forbidden, "the service %q is not delivered from here; ask the router", target.Service.Name)
	}
	title, err := e.library.Find(ctx, target.Asset)
	if err != nil {
		return nil, nil, err
	}
	if err := asset.CheckMode(title.Asset, mode); err != nil {
		return nil, nil, err
	}
	e.count(title.Key)
	return title, nil, nil
}

func (e *edge) record(protocol string, entry accesslog.Entry) {
	e.requests.WithLabelValues(protocol, strconv.Itoa(entry.Status)).Inc()
	if e.access != nil {
		entry.Path = viewerpath.ForLog(entry.Path)
		e.access.Add(entry)
	}
}
