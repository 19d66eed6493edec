package callflow

import (
	"github.com/spancast/spancast/internal/role"
	managev1 "github.com/spancast/spancast/pkg/api/manage/v1"
	qcv1 "github.com/spancast/spancast/pkg/api/qc/v1"
)

func init() {
	Register("C.3", hierarchy)
	Register("D.1.1", func(r *Run) {
		ours, theirs, file := partners(r, "sessions")
		r.Bind("CDF", theirs.Party(role.CDF, theirs.Warm(file, 1).GetId()))
		serve(ours, theirs, file)
	})
	Register("D.1.2", func(r *Run) {
		ours, theirs, file := partners(r, "content")
		r.Bind("COF", theirs.Party(role.COF, "cof-1"))
		serve(ours, ours, file)
	})
	Register("D.1.3", func(r *Run) {
		ours, theirs, file := partners(r, "content")
		r.Bind("CDF2", theirs.Party(role.CDF, theirs.Warm(file, 1).GetId()))
		serve(ours, ours, file)
	})
	Register("D.2.2", masterFromPartner)
}

// serve opens a session at one CDN, and demands the file from a CDF of the same or another.
func serve(asked, serving *CDN, file Asset) {
	r := asked.r
	r.Helper()
	r.Begin()
	session, err := asked.Cu.CreateSession(r.Context(), asked.Request(file, 1, Download))
	r.Must(err)
	wantWholeFile(serving, session.GetUrl(), file)
}

func hierarchy(r *Run) {
	c := r.Start(Options{Flags: []string{"--clusters=2"}, Config: `
regions:
  - {name: north, clusters: [c2], parent: core}
  - {name: south, clusters: [c1], parent: core}
  - {name: core}`})
	file := c.Noise(100_000)
	r.Bind("CDF", c.Party(role.CDF, c.Warm(file, 1).GetId()))
	r.Bind("CDNCF2", c.Party(role.CDNCF, c.Members(role.CDNCF, "core")[0].GetId()))
	serve(c, c, file)
}

// partners returns two CDNs, and an asset of the second, which shares that kind of thing with the first.
func partners(r *Run, kind string) (ours, theirs *CDN, file Asset) {
	r.Helper()
	listening := Options{Flags: []string{"--partner-listen=127.0.0.1"}}
	ours, theirs = r.Start(listening), r.Start(listening)
	apply := func(c *CDN, document string) {
		_, err := c.Manage.ApplyConfig(r.Context(), &managev1.ApplyConfigRequest{Document: document})
		r.Must(err)
	}
	apply(theirs, "partners: ["+ours.Up.AsPartner("ours", "share: {"+kind+": [default]}")+"]")
	apply(ours, "partners: ["+theirs.Up.AsPartner("theirs", "use: {"+kind+": [default]}")+"]")
	return ours, theirs, theirs.Noise(twoSlices)
}

func masterFromPartner(r *Run) {
	ours, theirs, file := partners(r, "masters")
	r.Bind("COF2", theirs.Party(role.COF, "cof-1"))
	r.Begin()
	_, err := ours.Qc.GetLocation(r.Context(), &qcv1.GetLocationRequest{ContentId: file.ID, Ue: ours.UE(1), Mode: Download})
	r.Must(err)
	r.Until("our COF has the master", func() bool {
		found, err := ours.Manage.GetAsset(r.Context(), &managev1.GetAssetRequest{Id: file.ID})
		r.Must(err)
		return len(found.GetAsset().GetCofs()) == 1
	})
	r.End()

	r.Must(theirs.Up.Stop())
	serve(ours, ours, file)
}
