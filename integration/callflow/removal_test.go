package callflow

import (
	"net/http"
	"slices"

	"github.com/spancast/spancast/internal/config"
	"github.com/spancast/spancast/internal/role"
	"github.com/spancast/spancast/internal/testtool"
	managev1 "github.com/spancast/spancast/pkg/api/manage/v1"
)

func init() {
	Register("7.10.1", removalByCCF)
	Register("7.10.2", func(r *Run) { removalOfUnused(r, "usage: {period: 1s, remove_below: 1}") })
	Register("7.10.3", mandatoryRemoval)
	Register("7.10.4", removalOfMaster)
	Register("7.10.5", func(r *Run) { removalOfUnused(r, "expire_after: 1s") })
}

func (c *CDN) awaitNoCopy(a Asset) {
	c.r.Helper()
	c.r.Until("the copy is gone", func() bool { return len(c.Copies(a)) == 0 })
}

func removalByCCF(r *Run) {
	c := r.Shared(1, 1)
	file := c.Noise(twoSlices, c.Service(""))
	cdf := c.deployTo(file, 1, false)

	r.Begin()
	c.finished(c.placing().RemoveCopies(r.Context(), &managev1.RemoveCopiesRequest{Service: file.Service, Id: file.ID, Cdf: cdf.GetId()}))
	c.awaitNoCopy(file)
	r.End()

	c.wantServed(file, cdf) // from the master
}

// removalOfUnused gives a service a placement setting under which its idle cache goes.
func removalOfUnused(r *Run, setting string) {
	c := r.Shared(1, 1)
	service := c.Service("")
	file := c.Noise(1000, service)
	r.Bind("CDF", c.Party(role.CDF, c.Warm(file, 1).GetId()))
	changed, err := config.Parse("the setting", "services: [{name: any, placement: {"+setting+"}}]")
	r.Must(err)

	r.Begin()
	r.Must(c.edit(r.Context(), func(doc *config.Document) {
		i := slices.IndexFunc(doc.Services, func(s config.Service) bool { return string(s.Name) == service.Name })
		doc.Services[i].Placement = changed.Services[0].Placement
	}))
	c.awaitNoCopy(file)
}

func mandatoryRemoval(r *Run) {
	c := r.Shared(1, 1)
	film := c.Film(c.Service(""))
	cdf := c.deployTo(film, 1, false)
	session, err := c.Cu.CreateSession(r.Context(), c.Request(film, 1, Streaming))
	r.Must(err)
	viewer := c.Play(session.GetUrl())

	r.Begin()
	_, err = c.Manage.RemoveAsset(r.Context(), &managev1.RemoveAssetRequest{Service: film.Service, Id: film.ID})
	r.Must(err)
	r.End()

	viewer.Stopped()
	if reply := c.Fetch(http.MethodGet, c.urlOn(cdf, film), "", "Host", film.Host); reply.Status != http.StatusNotFound {
		r.Errorf("the CDF answers %d for the removed film", reply.Status)
	}
}

func removalOfMaster(r *Run) {
	c := r.Shared(2, 1)
	film := c.Film(c.Service(""))
	holder := c.deployTo(film, 1, false)

	r.Begin()
	c.finished(c.placing().RemoveMaster(r.Context(), &managev1.RemoveMasterRequest{Service: film.Service, Id: film.ID}))
	r.End()

	found, err := c.Manage.GetAsset(r.Context(), &managev1.GetAssetRequest{Service: film.Service, Id: film.ID})
	if r.Must(err); len(found.GetAsset().GetCofs()) > 0 {
		r.Errorf("the catalogue still names %v", found.GetAsset().GetCofs())
	}
	session, err := c.Cu.CreateSession(r.Context(), c.Request(film, 2, Streaming))
	r.Must(err)
	c.Play(session.GetUrl())
	c.wantServed(film, session.GetCdf())
	_, err = c.placing().RemoveCopies(r.Context(), &managev1.RemoveCopiesRequest{Service: film.Service, Id: film.ID, Cdf: holder.GetId()})
	testtool.WantError(r, err, "no master and no deployed copy")
}
