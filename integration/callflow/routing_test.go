package callflow

import "github.com/spancast/spancast/internal/role"

func init() {
	Register("7.1.1", contentAvailable)
}

func contentAvailable(r *Run) {
	c := r.Shared(1, 1)
	film := c.Film()
	holder := c.Warm(film, 1)
	r.Bind("CDF", c.Party(role.CDF, holder.GetId()))

	r.Begin()
	session, err := c.Cu.CreateSession(r.Context(), c.Request(film, 1, Streaming))
	r.Must(err)
	r.End()

	if source := c.Play(session.GetUrl()).Media(); source.ID != holder.GetId() {
		r.Errorf("the media came from %s, though %s has the film", source.ID, holder.GetId())
	}
}
