package ccf

import (
	"cmp"
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/spancast/spancast/internal/admission"
	"github.com/spancast/spancast/internal/answers"
	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/directreturn"
	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/httpedge"
	"github.com/spancast/spancast/internal/irregular"
	"github.com/spancast/spancast/internal/membership"
	"github.com/spancast/spancast/internal/node"
	"github.com/spancast/spancast/internal/role"
	"github.com/spancast/spancast/internal/selection"
	"github.com/spancast/spancast/internal/viewerpath"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
)

const (
	byCDF      = commonv1.DownloadPath_DOWNLOAD_PATH_CDF
	byProxy    = commonv1.DownloadPath_DOWNLOAD_PATH_CCF_PROXY
	byTriangle = commonv1.DownloadPath_DOWNLOAD_PATH_CCF_TRIANGULAR
)

// DownloadConfig is the settings for downloads that come by the CCF.
type DownloadConfig struct {
	HTTPPort uint16
	// TriangularAddress is not valid where the CCF serves no triangular downloads.
	TriangularAddress   netip.Addr
	TriangularFirstPort uint16
}

// downloads is the CCF's door for HTTP (7.6.1). It relays a request or redirects it, as the path of
// the session or the service says.
type downloads struct {
	*controller
	address string
	assets  *answers.Kept[*commonv1.Asset]
	lanes   *lanes // nil without a triangular address

	relays           atomic.Int64
	answered         *prometheus.CounterVec
	relayed, retries prometheus.Counter
}

func serveDownloads(n *node.Node, c *controller, cfg DownloadConfig) (*downloads, error) {
	listener, err := n.Listen("http", cfg.HTTPPort)
	if err != nil {
		return nil, err
	}
	d := &downloads{
		controller: c, address: n.Address("http"),
		assets: answers.New(n.View, func(ctx context.Context, key asset.Key, minRevision int64) (*commonv1.Asset, error) {
			return c.lookUp(ctx, key.Proto(), minRevision)
		}),
		answered: n.Metrics.NewCounterVec(prometheus.CounterOpts{
			Name: "spancast_ccf_http_requests_total", Help: "Viewers' HTTP requests that the CCF has relayed, redirected or refused.",
		}, []string{"status"}),
		relayed: n.Metrics.NewCounter(prometheus.CounterOpts{Name: "spancast_ccf_http_bytes_total", Help: "Bytes of answers that the CCF has relayed."}),
		retries: n.Metrics.NewCounter(prometheus.CounterOpts{Name: "spancast_ccf_http_retries_total", Help: "Times that a relayed request went on to another CDF."}),
	}
	if cfg.TriangularAddress.IsValid() {
		if d.lanes, err = serveLanes(n, cfg); err != nil {
			return nil, fmt.Errorf("--triangular-address: %w", err)
		}
	}
	web := httpedge.NewServer(listener, irregular.New(c.reports.Emit).HTTP(d), n.Log)
	n.Go(web.Run)
	return d, nil
}

// settle gives a download's terms their path, or refuses one that this cluster cannot serve.
func (d *downloads) settle(terms *commonv1.SessionTerms) error {
	terms.DownloadPath = cmp.Or(terms.GetDownloadPath(), d.view.Now().Config.DownloadPath(terms.GetAsset().GetKey().GetService()))
	if terms.GetDownloadPath() == byCDF {
		return nil
	}
	if _, err := d.door(terms.GetDownloadPath()); err != nil || terms.GetDownloadPath() != byTriangle {
		return err
	}
	// Any CDF may get the session.
	for _, m := range d.view.Now().Members(membership.Selector{Role: role.CDF, Cluster: d.self.GetCluster()}) {
		if m.GetAddresses()[directreturn.Advertised] == "" {
			return fault.New(fault.Unavailable, "download_path: the CDF %s runs without --triangular", m.GetId())
		}
	}
	return nil
}

// door returns the HTTP address of a CCF that can serve a path: this one if it can, and stays.
func (d *downloads) door(path commonv1.DownloadPath) (string, error) {
	if !d.draining.Load() && (path != byTriangle || d.lanes != nil) {
		return d.address, nil
	}
	for _, m := range d.view.Now().Members(membership.Selector{Role: role.CCF, Cluster: d.self.GetCluster()}) {
		if at := m.GetAddresses(); m.GetId() != d.self.GetId() && !m.GetDraining() && !d.peers.Down(m) && (path != byTriangle || at[directreturn.Advertised] != "") {
			return at["http"], nil
		}
	}
	if path == byTriangle && d.lanes == nil {
		return "", fault.New(fault.Unavailable, "download_path: no CCF of the cluster %s has a --triangular-address", d.self.GetCluster())
	}
	return "", fault.New(fault.Unavailable, "the only CCF of the cluster %s that serves %s is shutting down", d.self.GetCluster(), path)
}

// url returns what the viewer of a download session opens, given its URL on the CDF.
func (d *downloads) url(terms *commonv1.SessionTerms, id, onCDF string) string {
	if cmp.Or(terms.GetDownloadPath(), byCDF) == byCDF {
		return onCDF
	}
	address, _ := d.door(terms.GetDownloadPath())
	if terms.GetDownloadPath() == byTriangle && address == d.address {
		for _, cdf := range d.reports.CDFs() {
			// Without a lane just now, the door redirects to one later.
			if at, ok := d.lanes.to(cdf.GetNode().GetId()); ok && viewerpath.SessionURL(terms, cdf.GetHttpAddress(), id) == onCDF {
				address = at
			}
		}
	}
	return viewerpath.SessionURL(terms, cmp.Or(address, d.address), id)
}

// request is a viewer's, and where it may go.
type request struct {
	by    commonv1.DownloadPath
	asset asset.Key
	// path names the same on any CDF, whatever the Host.
	path string
	// session is nil for a viewer who came without one.
	session *commonv1.OpenSession
	// cdfs are the ids of those to try, in order. A session has its own alone.
	cdfs []string
}

// Serve implements httpedge.Handler.
func (d *downloads) Serve(ctx context.Context, x *httpedge.Exchange) error {
	file, packaged := viewerpath.ParsePackaged(x.Path)
	if packaged && !x.AllowAnyOrigin() || !x.ReadOnly() {
		return nil
	}
	owner := x.Path
	if packaged {
		if err := file.Check(); err != nil {
			return err
		}
		owner = file.Owner
	}
	target, err := viewerpath.Resolve(d.view.Now().Config, x.Host, owner)
	if err != nil {
		return err
	}
	var r request
	if target.Session != "" {
		r, err = d.inSession(ctx, target.Session, x.Path)
	} else {
		r, err = d.withoutSession(ctx, target, file)
	}
	if err != nil {
		return err
	}
	// These two need a CCF to the end, so they go to a replica if this one cannot see them through.
	if r.by == byProxy || r.by == byTriangle {
		if address, err := d.door(r.by); err == nil && address != d.address {
			x.Redirect(address, r.path)
			return nil
		}
	}
	if r.session != nil && file.Folder == "" {
		d.placer.beforeDelivery(ctx, r.session)
	}
	if r.by == byProxy {
		return d.relay(ctx, x, r)
	}
	address, err := d.redirection(r)
	if err == nil {
		x.Redirect(address, r.path)
	}
	return err
}

// Done implements httpedge.Handler.
func (d *downloads) Done(x *httpedge.Exchange) {
	d.answered.WithLabelValues(strconv.Itoa(x.Status)).Inc()
	d.relayed.Add(float64(x.Sent))
}

func (d *downloads) inSession(ctx context.Context, id, path string) (request, error) {
	claims, err := d.view.Now().SessionKey.Check(id)
	if err != nil {
		return request{}, err
	}
	// One that is not for this door may have been modified just now.
	d.awaitSession(ctx, id, func(s *commonv1.OpenSession) bool { return s == nil || cmp.Or(s.GetDownloadPath(), byCDF) != byCDF })
	session, err := d.claim(ctx, id)
	switch {
	case err != nil:
		return request{}, err
	case session.GetDownloadPath() == commonv1.DownloadPath_DOWNLOAD_PATH_UNSPECIFIED:
		return request{}, fault.New(fault.Forbidden, "this session is not for downloads")
	}
	return request{session.GetDownloadPath(), claims.Asset, path, session, []string{session.GetCdf().GetId()}}, nil
}

// withoutSession picks CDFs as for a session (5.2.2), but sets nothing up (7.1.5).
func (d *downloads) withoutSession(ctx context.Context, target viewerpath.Target, file viewerpath.Packaged) (request, error) {
	if !target.Service.Uses(d.self.GetCluster()) {
		return request{}, fault.New(fault.Forbidden, "the service %q is not delivered from here; ask the router", target.Service.Name)
	}
	found, err := d.assets.Get(ctx, target.Asset)
	if err != nil {
		return request{}, err
	}
	r := request{by: d.view.Now().Config.DownloadPath(target.Asset.Service), asset: target.Asset, path: target.PathOf(file)}
	for _, cdf := range selection.CDFs(selection.Request{
		Asset: target.Asset, Demand: admission.DemandOf(target.Service.QoS, found, commonv1.DeliveryMode_DELIVERY_MODE_DOWNLOAD, nil),
		CDFs: d.reports.CDFs(), Copies: d.reports.Copies(found), Failing: d.failures.Failing(time.Now()),
	}) {
		r.cdfs = append(r.cdfs, cdf.GetNode().GetId())
	}
	return r, nil
}

// redirection returns the address of the first CDF (7.6.1.4, step 5), or of the lane to it.
func (d *downloads) redirection(r request) (string, error) {
	running := d.reports.CDFs()
	for _, id := range r.cdfs {
		switch i := slices.IndexFunc(running, func(s *commonv1.CdfStatus) bool { return s.GetNode().GetId() == id }); {
		case i < 0:
		case r.by != byTriangle:
			return running[i].GetHttpAddress(), nil
		case d.lanes != nil:
			if at, ok := d.lanes.to(id); ok {
				return at, nil
			}
		}
	}
	return "", d.noCDF()
}

func (d *downloads) noCDF() error {
	return fault.New(fault.Unavailable, "no CDF of the cluster %s can take the download", d.self.GetCluster())
}
