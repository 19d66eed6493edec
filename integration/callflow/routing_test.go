package callflow

import (
	"fmt"
	"net/http"

	"github.com/spancast/spancast/internal/role"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	qcv1 "github.com/spancast/spancast/pkg/api/qc/v1"
)

func init() {
	Register("7.1.1", contentAvailable)
	Register("7.1.3", redirectToAnotherCDNCF)
	Register("7.1.4", proxyToAnotherCDNCF)
}

// warmFilm returns a film that a CDF of the first cluster has, and makes that the flow's CDF.
func warmFilm(r *Run) (*CDN, Asset) {
	r.Helper()
	c := r.Shared(1, 1)
	film := c.Film()
	r.Bind("CDF", c.Party(role.CDF, c.Warm(film, 1).GetId()))
	return c, film
}

func wantWholeFile(c *CDN, url string, a Asset) {
	c.r.Helper()
	if got := c.Fetch(http.MethodGet, url, ""); got.Status != http.StatusOK || got.Body != a.Bytes {
		c.r.Fatalf("got %d with %d bytes, want the asset's %d", got.Status, len(got.Body), len(a.Bytes))
	}
}

func contentAvailable(r *Run) {
	c, film := warmFilm(r)
	r.Begin()
	session, err := c.Cu.CreateSession(r.Context(), c.Request(film, 1, Streaming))
	r.Must(err)
	c.Play(session.GetUrl())
}

// twoRegions returns an asset that only the south has, and a viewer in no zone. The door asks the north.
func twoRegions(r *Run, forward string) (*CDN, Asset, *commonv1.Ue) {
	r.Helper()
	c := r.Start(Options{Flags: []string{"--clusters=2"}, Config: fmt.Sprintf(`
regions:
  - {name: north, clusters: [c1], forward: %s}
  - {name: south, clusters: [c2]}`, forward)})
	file := c.Noise(100_000)
	r.Bind("CDF", c.Party(role.CDF, c.Warm(file, 2).GetId()))
	r.Bind("CDNCF1", c.Party(role.CDNCF, c.Members(role.CDNCF, "north")[0].GetId()))
	return c, file, &commonv1.Ue{Ip: "192.0.2.1"}
}

func redirectToAnotherCDNCF(r *Run) {
	c, file, viewer := twoRegions(r, "redirect")
	r.Begin()
	located, err := c.Qc.GetLocation(r.Context(), &qcv1.GetLocationRequest{ContentId: file.ID, Ue: viewer, Mode: Download})
	if r.Must(err); located.GetRedirectRegion() != "south" || located.GetCcf() != nil {
		r.Fatalf("want a redirect to the south, got %v", located)
	}
	request := c.Request(file, 1, Download)
	request.Ue, request.Region = viewer, located.GetRedirectRegion()
	session, err := c.Cu.CreateSession(r.Context(), request)
	r.Must(err)
	wantWholeFile(c, session.GetUrl(), file)
}

func proxyToAnotherCDNCF(r *Run) {
	c, file, viewer := twoRegions(r, "proxy")
	r.Begin()
	request := c.Request(file, 1, Download)
	request.Ue = viewer
	session, err := c.Cu.CreateSession(r.Context(), request)
	r.Must(err)
	wantWholeFile(c, session.GetUrl(), file)

	located, err := c.Qc.GetLocation(r.Context(), &qcv1.GetLocationRequest{ContentId: file.ID, Ue: viewer, Mode: Download})
	if r.Must(err); located.GetCcf().GetId() != session.GetCcf().GetId() {
		r.Errorf("Qc named %v, and Cu %v", located.GetCcf(), session.GetCcf())
	}
}
