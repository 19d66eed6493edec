package cdncf

import (
	"context"
	"log/slog"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strconv"

	"github.com/bluenviron/gortsplib/v5/pkg/base"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/directreturn"
	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/httpedge"
	"github.com/spancast/spancast/internal/rtsp"
	"github.com/spancast/spancast/internal/selection"
	"github.com/spancast/spancast/internal/viewerpath"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	nodev1 "github.com/spancast/spancast/pkg/api/node/v1"
)

// redirector sends viewers who come without a session on to a CDF, or to a CCF where their service
// says so (7.1.5, 7.6.1.4).
type redirector struct {
	*router
	log      *slog.Logger
	answered *prometheus.CounterVec
}

type viewerRequest struct {
	mode       commonv1.DeliveryMode
	client     netip.Addr
	host, path string
	// file is the packaged file that is wanted of the asset at path, if any.
	file viewerpath.Packaged
}

// locate returns the HOST:PORT of the node that the viewer goes to next, and the path there.
func (r redirector) locate(ctx context.Context, v viewerRequest) (address, path string, err error) {
	target, err := viewerpath.Resolve(r.view.Now().Config, v.host, v.path)
	if err != nil {
		return "", "", err
	}
	if target.Session != "" {
		return r.locateSession(ctx, target, v)
	}
	route, err := r.forViewer(ctx, target.Asset, v.client, v.mode)
	if err != nil {
		return "", "", err
	}
	if err := asset.CheckMode(route.asset, v.mode); err != nil {
		return "", "", err
	}
	cluster := route.clusters[0]
	switch by := r.view.Now().Config.DownloadPath(target.Asset.Service); {
	case v.mode == commonv1.DeliveryMode_DELIVERY_MODE_STREAMING:
		// A plain download takes no place among a CDF's sessions, so only a stream can find it full.
		if address = cluster.CDFs[0].GetRtspAddress(); cluster.Full {
			err = selection.ErrFull
		}
	case by == commonv1.DownloadPath_DOWNLOAD_PATH_CDF:
		address = cluster.CDFs[0].GetHttpAddress()
	default:
		cluster, address, err = r.ccfFor(route.clusters, v.client, by)
	}
	if err != nil {
		return "", "", err
	}
	r.log.DebugContext(ctx, "redirected", "viewer", v.client, "asset", target.Asset, "to", address, "why", cluster.Why)
	return address, target.PathOf(v.file), nil
}

// locateSession lets a viewer whose CDF has gone find its session again.
func (r redirector) locateSession(ctx context.Context, target viewerpath.Target, v viewerRequest) (address, path string, err error) {
	session, err := r.getSession(ctx, target.Session)
	if err != nil {
		return "", "", err
	}
	if mode := session.GetTerms().GetMode(); mode != v.mode {
		return "", "", fault.New(fault.Forbidden, "this session is for %s", mode)
	}
	return viewerpath.AddressIn(session.GetUrl()), target.PathOf(v.file), nil
}

// ccfFor returns the HTTP address of a CCF, in the first cluster that has one for the path (7.1.5).
// A viewer keeps to one replica.
func (r redirector) ccfFor(clusters []selection.Cluster, viewer netip.Addr, by commonv1.DownloadPath) (selection.Cluster, string, error) {
	needed := "http"
	if by == commonv1.DownloadPath_DOWNLOAD_PATH_CCF_TRIANGULAR {
		needed = directreturn.Advertised
	}
	for _, cluster := range clusters {
		ccfs := slices.DeleteFunc(r.serving(cluster.Name), func(m *nodev1.Member) bool { return m.GetAddresses()[needed] == "" })
		if len(ccfs) > 0 {
			ccf := slices.MinFunc(ccfs, func(a, b *nodev1.Member) int { return selection.ByHash(viewer.String(), a.GetId(), b.GetId()) })
			return cluster, ccf.GetAddresses()["http"], nil
		}
	}
	return selection.Cluster{}, "", fault.New(fault.Unavailable, "no CCF that serves %s is running", by)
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
	v := viewerRequest{mode: commonv1.DeliveryMode_DELIVERY_MODE_DOWNLOAD, client: x.Client, host: x.Host, path: x.Path}
	if packaged {
		if err := file.Check(); err != nil {
			return err
		}
		v.path, v.file = file.Owner, file
	}
	address, path, err := r.locate(ctx, v)
	if err == nil {
		x.Redirect(address, path)
	}
	return err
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
	address, path, err := r.locate(c.Context(), viewerRequest{
		mode: commonv1.DeliveryMode_DELIVERY_MODE_STREAMING, client: c.RemoteAddr().Addr(), host: request.URL.Host, path: (*url.URL)(request.URL).EscapedPath(),
	})
	// The scheme is the request's, so that one with TLS stays so.
	location := c.Scheme() + "://" + address + path
	if request.URL.RawQuery != "" {
		location += "?" + request.URL.RawQuery
	}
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
