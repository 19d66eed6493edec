package callflow

import (
	"net/http"
	"syscall"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/role"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	cuv1 "github.com/spancast/spancast/pkg/api/cu/v1"
	nodev1 "github.com/spancast/spancast/pkg/api/node/v1"
)

func init() {
	Register("7.1.5", downloadRouting)
	Register("7.6.1.1", downloadFromTheCDF)
	Register("7.6.1.2", downloadByProxy)
	Register("7.6.1.4", downloadByRedirects)
	Register("7.6.3", integratedDownloadInitiation)
}

const downloadSize = 300_000

// download demands all of an asset's bytes from url.
func (c *CDN) download(a Asset, url string) {
	c.r.Helper()
	if reply := c.Fetch(http.MethodGet, url, ""); reply.Status != http.StatusOK || reply.Body != a.Bytes {
		c.r.Fatalf("the download gave %d, with %d bytes that should be the asset's %d", reply.Status, len(reply.Body), len(a.Bytes))
	}
}

// redirected returns where url leads.
func (c *CDN) redirected(url string) string {
	c.r.Helper()
	reply := c.Fetch(http.MethodGet, url, "")
	if reply.Status != http.StatusFound {
		c.r.Fatalf("want a redirect, got %d: %s", reply.Status, reply.Body)
	}
	return reply.Header.Get("Location")
}

// downloadViaRouter returns where the router sends a viewer who has no session.
func (c *CDN) downloadViaRouter(a Asset) string {
	c.r.Helper()
	return c.redirected(onNode(c.Members(role.CDNCF, "")[0], a))
}

// onNode returns an asset's URL for a viewer who has no session.
func onNode(m *nodev1.Member, a Asset) string {
	return "http://" + m.GetAddresses()["http"] + "/ipfwd/" + a.Host + "/vod/" + a.ID
}

// watchDelivery returns a function that demands the platform's notice of a whole download of a.
func (c *CDN) watchDelivery(a Asset) (await func() *commonv1.Event) {
	r := c.r
	r.Helper()
	events, err := c.Cu.WatchEvents(r.Context(), &cuv1.WatchEventsRequest{Service: a.Service})
	r.Must(err)
	_, err = events.Recv() // the watch has begun
	r.Must(err)
	return func() *commonv1.Event {
		r.Helper()
		r.Await("CDNCF -> IPTV: Cu WatchEvents DELIVERED")
		for {
			next, err := events.Recv()
			r.Must(err)
			if e := next.GetEvent(); e.GetKind() == commonv1.EventKind_EVENT_KIND_DELIVERED && e.GetAsset().GetId() == a.ID {
				if e.GetBytes() != int64(len(a.Bytes)) || e.GetReason() != "" {
					r.Fatalf("want a whole delivery of %d bytes, got %v", len(a.Bytes), e)
				}
				return e
			}
		}
	}
}

// redirectedAsset is on a CDF of a service in redirect mode. The CDNCF keeps no answer about it.
func redirectedAsset(r *Run) (*CDN, Asset) {
	c := r.Shared(1, 1)
	file := c.Noise(downloadSize, c.Service("clusters: ["+c.Cluster(1)+"], download: {path: ccf_redirect}"))
	cdf := c.Members(role.CDF, c.Cluster(1))[0]
	c.download(file, onNode(cdf, file))
	c.AwaitCopy(file, cdf.GetId())
	r.Await("CCF -> CDNCF: Ys Report DELIVERED")
	r.Bind("CDF", c.Party(role.CDF, cdf.GetId()))
	return c, file
}

func downloadRouting(r *Run) {
	c, file := redirectedAsset(r)

	r.Begin()
	onCDF := c.redirected(c.downloadViaRouter(file))
	r.End()

	c.download(file, onCDF)
}

func downloadByRedirects(r *Run) {
	c, file := redirectedAsset(r)
	delivered := c.watchDelivery(file)

	r.Begin()
	c.download(file, c.redirected(c.downloadViaRouter(file)))
	delivered()
}

func downloadFromTheCDF(r *Run) {
	c := r.Shared(1, 1)
	file := c.Noise(downloadSize)
	session, err := c.Cu.CreateSession(r.Context(), c.Request(file, 1, Download))
	r.Must(err)
	c.AwaitCopy(file, session.GetCdf().GetId())
	r.Bind("CDF", c.Party(role.CDF, session.GetCdf().GetId()))
	delivered := c.watchDelivery(file)

	r.Begin()
	c.download(file, session.GetUrl())
	if e := delivered(); e.GetSessionId() != session.GetSessionId() {
		r.Errorf("the delivery is of another session: %v", e)
	}
}

func integratedDownloadInitiation(r *Run) {
	c := r.Shared(1, 1)
	file := c.Noise(downloadSize)
	r.Bind("CDF", c.Party(role.CDF, c.Warm(file, 1).GetId()))

	r.Begin()
	session, err := c.Cu.CreateSession(r.Context(), c.Request(file, 1, Download))
	r.Must(err)
	c.download(file, session.GetUrl())
}

func downloadByProxy(r *Run) {
	const leaving, staying = "c1-2", "c1-1"
	c := r.Start(Options{})
	process := c.StartNode(role.CDF, leaving, "--data="+r.TempDir(), "--http-port=0", "--rtsp-port=0", "--rtp-port=0", "--upload-port=0", "--drain-timeout=10m")
	defer process.Kill()
	onLeaving := func(request *cuv1.CreateSessionRequest) (session *commonv1.Session) {
		opened, err := c.Cu.CreateSession(r.Context(), request)
		r.Must(err)
		r.Until("the session is on "+leaving, func() bool {
			moved, _ := c.Cu.ModifySession(r.Context(), &cuv1.ModifySessionRequest{SessionId: opened.GetSessionId(), Change: &commonv1.SessionChange{LeaveCdf: staying}})
			session = moved.GetSession()
			return session != nil
		})
		c.AwaitCopy(Asset{Key: asset.NewKey(request.GetService(), request.GetContentId())}, leaving)
		return session
	}
	file := c.Noise(downloadSize)
	request := c.Request(file, 1, Download)
	request.DownloadPath = commonv1.DownloadPath_DOWNLOAD_PATH_CCF_PROXY
	session := onLeaving(request)
	// A stream that has been set up keeps the CDF draining.
	c.SetUp(onLeaving(c.Request(c.Film(), 1, Streaming)).GetUrl())
	r.Must(syscall.Kill(process.PID, syscall.SIGTERM))
	r.Await("CDF -> CCF: Yp Report MODIFICATION_REQUESTED")
	r.Bind("CDF1", c.Party(role.CDF, leaving))

	r.Begin()
	c.download(file, session.GetUrl())
	r.End()
}
