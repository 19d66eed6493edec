package cdncf

import (
	"context"
	"log/slog"
	"net/http"
	"net/netip"
	"net/url"
	"strconv"

	"github.com/bluenviron/gortsplib/v5/pkg/base"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/httpedge"
	"github.com/spancast/spancast/internal/rtsp"
	"github.com/spancast/spancast/internal/selection"
	"github.com/spancast/spancast/internal/viewerpath"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
)

// redirector sends viewers who come without a session on to a CDF (7.6.1.4).
type redirector struct {
	*router
	log      *slog.Logger
	answered *prometheus.CounterVec
}

type viewerRequest struct {
	mode              commonv1.DeliveryMode
	client            netip.Addr
	host, path, query string
	// scheme is that of an RTSP request, so that one with TLS stays so.
	scheme string
	// file is the packaged file that is wanted of the asset at path, if any.
	file viewerpath.Packaged
}

// locate returns the URL on a CDF.
func (r redirector) locate(ctx context.Context, v viewerRequest) (string, error) {
	target, err := viewerpath.Resolve(r.view.Now().Config, v.host, v.path)
	if err != nil {
		return "", err
	}
	if target.Session != "" {
		return "", fault.New(fault.UnknownSession, "a session is served by the CDF that its URL names, not by the router")
	}
	route, err := r.forViewer(ctx, target.Asset, v.client, v.mode)
	if err != nil {
		return "", err
	}
	if err := asset.CheckMode(route.asset, v.mode); err != nil {
		return "", err
	}
	cluster := route.clusters[0]
	location := "http://" + cluster.CDFs[0].GetHttpAddress()
	// A plain download takes no place among a CDF's sessions, so only a stream can find it full.
	if v.mode == commonv1.DeliveryMode_DELIVERY_MODE_STREAMING {
		if cluster.Full {
			return "", selection.ErrFull
		}
		location = v.scheme + "://" + cluster.CDFs[0].GetRtspAddress()
	}
	r.log.DebugContext(ctx, "redirected", "viewer", v.client, "asset", target.Asset, "cdf", cluster.CDFs[0].GetNode().GetId(), "why", cluster.Why)
	if location += target.PathOf(v.file); v.query != "" {
		location += "?" + v.query
	}
	return location, nil
}

func (r redirector) count(protocol string, status int, err error) {
	r.answered.WithLabelValues(protocol, strconv.Itoa(status)).Inc()
	if status >= http.StatusInternalServerError {
		r.log.Debug("a viewer was refused", "protocol", protocol, "error", err)
	}
}

// Serve implements httpedge.Handler.
func (r redirector) Serve(ctx context.Context, x *httpedge.Exchange) error {
	file, packaged := viewerpath.ParsePackaged(x.Path)
	if packaged && !x.AllowAnyOrigin() || !x.ReadOnly() {
		return nil
	}
	v := viewerRequest{mode: commonv1.DeliveryMode_DELIVERY_MODE_DOWNLOAD, client: x.Client, host: x.Host, path: x.Path, query: x.Query}
	if packaged {
		if err := file.Check(); err != nil {
			return err
		}
		v.path, v.file = file.Owner, file
	}
	location, err := r.locate(ctx, v)
	if err != nil {
		return err
	}
	x.Status = http.StatusFound
	x.Set("Location", location)
	x.Set("Cache-Control", "no-store")
	return nil
}

// Done implements httpedge.Handler.
func (r redirector) Done(x *httpedge.Exchange) { r.count("http", x.Status, x.Err) }

// ServeRTSP implements rtsp.Handler.
func (r redirector) ServeRTSP(c *rtsp.Conn, request *base.Request) *base.Response {
	served := base.Header{"Public": {"OPTIONS, DESCRIBE, SETUP"}}
	switch {
	case request.Method == base.Options:
		return &base.Response{StatusCode: base.StatusOK, Header: served}
	case request.Method != base.Describe && request.Method != base.Setup:
		return &base.Response{StatusCode: base.StatusMethodNotAllowed, Header: base.Header{"Allow": served["Public"]}}
	case request.URL == nil:
		return rtsp.Refusal(fault.New(fault.BadField, "%s needs a URL", request.Method))
	}
	path := (*url.URL)(request.URL).EscapedPath()
	location, err := r.locate(c.Context(), viewerRequest{
		mode: commonv1.DeliveryMode_DELIVERY_MODE_STREAMING, client: c.RemoteAddr().Addr(), host: request.URL.Host, path: path, query: request.URL.RawQuery,
		scheme: c.Scheme(),
	})
	response := &base.Response{StatusCode: base.StatusFound, Header: base.Header{"Location": {location}}}
	if err != nil {
		response = rtsp.Refusal(err)
	} else {
		// Some clients repeat the request on the old connection, and would be redirected for ever.
		c.CloseAfterReply()
	}
	r.count("rtsp", int(response.StatusCode), err)
	return response
}
