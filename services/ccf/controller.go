package ccf

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/spancast/spancast/internal/admission"
	"github.com/spancast/spancast/internal/asset"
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

const (
	// maxTries is how many CDFs one request is offered to.
	maxTries = 3
	// tryTimeout leaves time for another CDF when one hangs.
	tryTimeout = time.Second
)

type controller struct {
	self    *commonv1.NodeRef
	view    *membership.View
	peers   *membership.Dialer
	reports *report.Receiver
	alf     yyv1.AlfServiceClient

	downloads   *downloads
	placer      *placer
	rtspAddress string
	draining    atomic.Bool
}

// session is one that a CDF has accepted.
type session struct {
	id, url string
	cdf     *commonv1.NodeRef
}

// open picks a CDF (5.2.2), and has it take the session.
func (c *controller) open(ctx context.Context, terms *commonv1.SessionTerms, requestID string) (session, error) {
	key, now, cluster := asset.KeyOf(terms.GetAsset().GetKey()), c.view.Now(), c.self.GetCluster()
	if now.SessionKey == nil {
		return session{}, fault.New(fault.Unavailable, "the CCF %s is still starting", c.self.GetId())
	}
	id := now.SessionKey.Mint(sessionid.Claims{Cluster: cluster, Asset: key}, retryKey(terms, requestID))
	if terms.GetMode() == commonv1.DeliveryMode_DELIVERY_MODE_DOWNLOAD {
		if err := c.downloads.settle(terms); err != nil {
			return session{}, err
		}
	}
	proxy, err := c.proxyFor(terms)
	if err != nil {
		return session{}, err
	}

	cdfs := selection.CDFs(selection.Request{
		Asset: key, Demand: admission.DemandOf(now.Config.QoS(key.Service), terms.GetAsset(), terms.GetMode(), terms.GetQos()),
		CDFs: c.reports.CDFs(), Copies: c.reports.Copies(terms.GetAsset()),
	})
	if known := c.reports.Session(id); known != nil {
		cdfs = slices.Insert(cdfs, 0, &commonv1.CdfStatus{Node: known.GetCdf()})
	}
	err = fault.New(fault.Unavailable, "no CDF is running in the cluster %s", cluster)
	for _, cdf := range cdfs[:min(len(cdfs), maxTries)] {
		var url string
		if url, err = c.offer(ctx, cdf.GetNode().GetId(), id, terms); err == nil {
			if proxy != "" {
				url = viewerpath.SessionURL(terms, proxy, id)
			} else if terms.GetMode() == commonv1.DeliveryMode_DELIVERY_MODE_DOWNLOAD {
				url = c.downloads.url(terms, id, url)
			}
			return session{id, url, cdf.GetNode()}, nil
		}
		if !fault.Of(err).TryAnother() {
			break
		}
	}
	if fault.Of(err) == fault.Full {
		err = fault.New(fault.Full, "the cluster %s is full: %w", cluster, err)
	}
	return session{}, err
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

// proxyFor returns the address of the CCF that is to take a session's RTSP, if any is.
func (c *controller) proxyFor(terms *commonv1.SessionTerms) (string, error) {
	switch {
	case terms.GetControl() != commonv1.ControlPath_CONTROL_PATH_CCF:
		return "", nil
	case !c.draining.Load():
		return c.rtspAddress, nil
	}
	for _, m := range c.view.Now().Members(membership.Selector{Role: role.CCF, Cluster: c.self.GetCluster()}) {
		if m.GetId() != c.self.GetId() {
			return m.GetAddresses()["rtsp"], nil
		}
	}
	return "", fault.New(fault.Unavailable, "the only CCF of the cluster %s is shutting down", c.self.GetCluster())
}

func (c *controller) offer(ctx context.Context, cdf, id string, terms *commonv1.SessionTerms) (url string, err error) {
	ctx, cancel := context.WithTimeout(ctx, tryTimeout)
	defer cancel()
	if err := c.placer.beforeSession(ctx, cdf, terms); err != nil {
		return "", err
	}
	opened, err := c.cdf(cdf).OpenSession(ctx, &ypv1.OpenSessionRequest{SessionId: id, Terms: terms})
	return opened.GetUrl(), err
}

func (c *controller) cdf(id string) ypv1.CdfServiceClient {
	return ypv1.NewCdfServiceClient(c.peers.To(membership.Selector{Role: role.CDF, ID: id}))
}

// close ends a session (7.7.1).
func (c *controller) close(ctx context.Context, id string) error {
	now := c.view.Now()
	if _, err := now.SessionKey.Check(id); err != nil {
		return err
	}
	request := &ypv1.CloseSessionRequest{SessionId: id}
	if known := c.reports.Session(id); known != nil {
		_, err := c.cdf(known.GetCdf().GetId()).CloseSession(ctx, request)
		return err
	}
	// Either the session is over, or its report is still on the way.
	members := now.Members(membership.Selector{Role: role.CDF, Cluster: c.self.GetCluster()})
	failures := make([]error, len(members))
	var calls sync.WaitGroup
	for i, m := range members {
		calls.Go(func() { _, failures[i] = c.cdf(m.GetId()).CloseSession(ctx, request) })
	}
	calls.Wait()
	return errors.Join(failures...)
}

func (c *controller) lookUp(ctx context.Context, key *commonv1.AssetKey, minRevision int64) (*commonv1.Asset, error) {
	found, err := c.alf.GetAsset(ctx, &yyv1.GetAssetRequest{Key: key, MinRevision: max(minRevision, c.view.Now().LastChange)})
	return found.GetAsset(), err
}
