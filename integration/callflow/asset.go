package callflow

import (
	"context"
	"crypto/rand"
	"os"
	"slices"
	"strings"

	"github.com/spancast/spancast/internal/asset"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	cuv1 "github.com/spancast/spancast/pkg/api/cu/v1"
	managev1 "github.com/spancast/spancast/pkg/api/manage/v1"
	"github.com/spancast/spancast/pkg/client"
)

// The modes of delivery.
const (
	Streaming = commonv1.DeliveryMode_DELIVERY_MODE_STREAMING
	Download  = commonv1.DeliveryMode_DELIVERY_MODE_DOWNLOAD
)

// Asset is one that a procedure has ingested. It is removed when the procedure ends.
type Asset struct {
	asset.Key
	// Host is its service's.
	Host  string
	Bytes string
}

// Film ingests ten seconds of MP4, into the service if one is given.
func (c *CDN) Film(service ...Service) Asset {
	c.r.Helper()
	film, err := os.ReadFile("../../internal/cli/up/demo.mp4")
	c.r.Must(err)
	return c.Ingest(string(film), service...)
}

// Noise ingests a file that is no film, into the service if one is given.
func (c *CDN) Noise(size int, service ...Service) Asset {
	c.r.Helper()
	noise := make([]byte, size)
	rand.Read(noise)
	return c.Ingest(string(noise), service...)
}

// Ingest stores content under a new id, in the service if one is given.
func (c *CDN) Ingest(content string, service ...Service) Asset {
	c.r.Helper()
	in := append(service, c.service)[0]
	a := Asset{Key: asset.NewKey(in.Name, c.r.NewID()), Host: in.Host, Bytes: content}
	c.undoAtEnd(c.r.T, "the asset "+a.String(), func(ctx context.Context) error { return c.remove(ctx, a.Proto()) })
	_, err := client.Ingest(c.r.Context(), c.Manage, &commonv1.UploadHeader{Key: a.Proto()}, strings.NewReader(content))
	c.r.Must(err)
	return a
}

// Copies returns the CDFs that have all of an asset, as the ALF knows them.
func (c *CDN) Copies(a Asset) (cdfs []*commonv1.NodeRef) {
	c.r.Helper()
	found, err := c.Manage.GetAsset(c.r.Context(), &managev1.GetAssetRequest{Service: a.Service, Id: a.ID})
	c.r.Must(err)
	for _, held := range found.GetCopies() {
		if held.GetComplete() {
			cdfs = append(cdfs, held.GetCdf())
		}
	}
	return cdfs
}

// AwaitCopy waits until the ALF knows that a CDF has all of an asset.
func (c *CDN) AwaitCopy(a Asset, cdf string) {
	c.r.Helper()
	c.r.Until(cdf+" has all of "+a.ID, func() bool {
		return slices.ContainsFunc(c.Copies(a), func(n *commonv1.NodeRef) bool { return n.GetId() == cdf })
	})
}

// Request returns the Cu request for an asset, from a viewer in cluster n.
func (c *CDN) Request(a Asset, n int, mode commonv1.DeliveryMode) *cuv1.CreateSessionRequest {
	return &cuv1.CreateSessionRequest{Service: a.Service, ContentId: a.ID, Ue: c.UE(n), Mode: mode}
}

// Warm has a CDF of cluster n acquire an asset, by a session that is over when it returns that CDF.
func (c *CDN) Warm(a Asset, n int) *commonv1.NodeRef {
	c.r.Helper()
	const ended = "CCF -> CDNCF: Ys Report SESSION_ENDED"
	before := c.r.count(ended)
	opened, err := c.Cu.CreateSession(c.r.Context(), c.Request(a, n, Download))
	c.r.Must(err)
	if got := opened.GetCdf().GetCluster(); got != c.Cluster(n) {
		c.r.Fatalf("a viewer in the zone of %s was sent to %s: %s", c.Cluster(n), got, opened.GetReason())
	}
	c.AwaitCopy(a, opened.GetCdf().GetId())
	_, err = c.Cu.DeleteSession(c.r.Context(), &cuv1.DeleteSessionRequest{SessionId: opened.GetSessionId()})
	c.r.Must(err)
	// Or else its last reports could pass for those of the figure.
	c.r.Until("the end of the session was reported", func() bool { return c.r.count(ended) > before })
	return opened.GetCdf()
}
