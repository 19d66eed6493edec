package ccf

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/spancast/spancast/internal/admission"
	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/membership"
	"github.com/spancast/spancast/internal/report"
	"github.com/spancast/spancast/internal/role"
	"github.com/spancast/spancast/internal/selection"
	"github.com/spancast/spancast/internal/sessionid"
	"github.com/spancast/spancast/internal/viewerpath"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	ypv1 "github.com/spancast/spancast/pkg/api/yp/v1"
	yyv1 "github.com/spancast/spancast/pkg/api/yy/v1"
)

// maxTries is how many CDFs one request is offered to.
const maxTries = 3

type controller struct {
	self    *commonv1.NodeRef
	view    *membership.View
	peers   *membership.Dialer
	reports *report.Receiver
	alf     yyv1.AlfServiceClient

	downloads   *downloads
	placer      *placer
	losses      *losses
	rtspAddress string
	// tryTimeout leaves time for another CDF when one hangs, and askTimeout is for a question that needs no work.
	tryTimeout, askTimeout time.Duration
	draining               atomic.Bool
	failures               selection.Failures
}

// open picks a CDF (5.2.2), and has it take the session.
func (c *controller) open(ctx context.Context, terms *commonv1.SessionTerms, requestID string) (*commonv1.Session, error) {
	signer := c.view.Now().SessionKey
	if signer == nil {
		return nil, fault.New(fault.Unavailable, "the CCF %s is still starting", c.self.GetId())
	}
	id := signer.Mint(sessionid.Claims{Cluster: c.self.GetCluster(), Asset: admission.KeyOf(terms)}, retryKey(terms, requestID))
	if err := c.losses.await(ctx, id); err != nil { // a retry must find the first try's session
		return nil, err
	}
	c.losses.fence.deletions.Invalidate(id)
	offer, cdfs := &ypv1.OpenSessionRequest{SessionId: id, Terms: terms}, c.rank(terms)
	if epoch := c.losses.fence.epochFor(id); epoch > 0 {
		offer.Handover = &ypv1.Handover{Epoch: epoch}
	}
	if known := c.reports.Session(id); known != nil {
		cdfs = slices.Insert(cdfs, 0, known.GetCdf())
	} else if requestID != "" && len(c.unheard()) > 0 { // the first try may have gone there
		contest(offer)
	}
	return c.place(ctx, offer, cdfs)
}

// unheard returns the cluster's CDFs whose reports do not arrive.
func (c *controller) unheard() (cdfs []string) {
	for _, m := range c.view.Now().Members(membership.Selector{Role: role.CDF, Cluster: c.self.GetCluster()}) {
		if !c.reports.Hears(m.GetId()) {
			cdfs = append(cdfs, m.GetId())
		}
	}
	return cdfs
}

// contest has an offer outrank those before it. A CDF that took one of them unheard is then fenced.
func contest(r *ypv1.OpenSessionRequest) {
	r.Handover, r.Contested = cmp.Or(r.GetHandover(), &ypv1.Handover{}), true
	r.Handover.Epoch++
}

// retryKey covers all that was asked for, so that a request with other restrictions cannot be
// given an earlier session.
func retryKey(terms *commonv1.SessionTerms, requestID string) string {
	if requestID == "" {
		return ""
	}
	asked := proto.CloneOf(terms)
	asked.Asset, asked.Acquisition = nil, nil
	fields, _ := proto.MarshalOptions{Deterministic: true}.Marshal(asked) // it has come over the wire
	return fmt.Sprintf("%x/%s", fields, requestID)
}

func (c *controller) rank(terms *commonv1.SessionTerms) (cdfs []*commonv1.NodeRef) {
	key := admission.KeyOf(terms)
	for _, cdf := range selection.CDFs(selection.Request{
		Asset: key, Demand: admission.DemandOf(c.view.Now().Config.QoS(key.Service), terms.GetAsset(), terms.GetMode(), terms.GetQos()),
		CDFs: c.reports.CDFs(), Copies: c.reports.Copies(terms.GetAsset()), Failing: c.failures.Failing(time.Now()),
	}) {
		cdfs = append(cdfs, cdf.GetNode())
	}
	return cdfs
}

// place offers a session to each CDF in turn.
func (c *controller) place(ctx context.Context, r *ypv1.OpenSessionRequest, cdfs []*commonv1.NodeRef) (*commonv1.Session, error) {
	terms, cluster := r.GetTerms(), c.self.GetCluster()
	if terms.GetMode() == commonv1.DeliveryMode_DELIVERY_MODE_DOWNLOAD {
		if err := c.downloads.settle(terms); err != nil {
			return nil, err
		}
	}
	if terms.GetControl() == commonv1.ControlPath_CONTROL_PATH_CCF && c.proxyAddress() == "" {
		return nil, fault.New(fault.Unavailable, "the only CCF of the cluster %s is shutting down, or drained", cluster)
	}
	err := fault.New(fault.Unavailable, "the cluster %s has no CDF that could take the session", cluster)
	for _, cdf := range cdfs[:min(len(cdfs), maxTries)] {
		var url string
		if url, err = c.offer(ctx, cdf.GetId(), r); err == nil {
			if r.GetContested() {
				c.losses.fence.outrank(r.GetSessionId(), cdf, r.GetHandover().GetEpoch())
			}
			return c.describe(r.GetSessionId(), terms, cdf, url), nil
		}
		if !fault.Of(err).TryAnother() {
			break
		}
		if fault.Unanswered(err) {
			contest(r)
		}
	}
	if fault.Of(err) == fault.Full {
		err = fault.New(fault.Full, "the cluster %s is full: %w", cluster, err)
	}
	return nil, err
}

func (c *controller) offer(ctx context.Context, cdf string, r *ypv1.OpenSessionRequest) (url string, err error) {
	trying, cancel := context.WithTimeout(ctx, c.tryTimeout)
	defer cancel()
	var opened *ypv1.OpenSessionResponse
	if r.GetTerms().GetAsset() != nil {
		err = c.placer.beforeSession(trying, cdf, r.GetTerms())
	}
	if err == nil {
		opened, err = c.cdf(cdf).OpenSession(trying, r)
	}
	if reason := fault.Of(err); ctx.Err() == nil {
		c.failures.Note(time.Now(), cdf, reason == fault.Unavailable || reason == fault.Internal)
	}
	return opened.GetUrl(), err
}

// describe gives a session the URL of its control path or download path.
func (c *controller) describe(id string, terms *commonv1.SessionTerms, cdf *commonv1.NodeRef, url string) *commonv1.Session {
	if terms.GetControl() == commonv1.ControlPath_CONTROL_PATH_CCF {
		url = viewerpath.SessionURL(terms, cmp.Or(c.proxyAddress(), c.rtspAddress), id)
	} else if terms.GetMode() == commonv1.DeliveryMode_DELIVERY_MODE_DOWNLOAD {
		url = c.downloads.url(terms, id, url)
	}
	return &commonv1.Session{SessionId: id, Url: url, Ccf: c.self, Cdf: cdf, Terms: terms}
}

// proxyAddress returns that of a CCF which can take a new session's RTSP. It is empty if none can.
func (c *controller) proxyAddress() string {
	if !c.draining.Load() {
		return c.rtspAddress
	}
	for _, m := range c.view.Now().Members(membership.Selector{Role: role.CCF, Cluster: c.self.GetCluster()}) {
		if m.GetId() != c.self.GetId() && !m.GetDraining() && !c.peers.Down(m) {
			return m.GetAddresses()["rtsp"]
		}
	}
	return ""
}

func (c *controller) cdf(id string) ypv1.CdfServiceClient {
	return ypv1.NewCdfServiceClient(c.peers.To(membership.Selector{Role: role.CDF, ID: id}))
}

func (c *controller) lookUp(ctx context.Context, key *commonv1.AssetKey, minRevision int64) (*commonv1.Asset, error) {
	found, err := c.alf.GetAsset(ctx, &yyv1.GetAssetRequest{Key: key, MinRevision: max(minRevision, c.view.Now().LastChange)})
	if fault.Of(err) == fault.Unavailable {
		if kept, lacking := c.keptRecord(ctx, key, minRevision); lacking == nil {
			return kept, nil
		}
	}
	return found.GetAsset(), err
}
