package callflow

import (
	"time"

	"github.com/bluenviron/gortsplib/v5/pkg/base"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/spancast/spancast/internal/role"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	ctv1 "github.com/spancast/spancast/pkg/api/ct/v1"
	cuv1 "github.com/spancast/spancast/pkg/api/cu/v1"
	qcv1 "github.com/spancast/spancast/pkg/api/qc/v1"
)

func init() {
	Register("7.2.1.1", streamingByServiceApproach)
	Register("7.2.1.2", serviceApproachAsksALF)
	Register("7.2.2.5", forcedPlayoutByServiceApproach)
	Register("7.2.3.1", coupledMode)
	Register("7.3.1.1", queryApproachAsksALF)
	Register("7.3.1.2", streamingByQueryApproach)
	Register("7.3.1.3", forcedPlayoutByQueryApproach)
}

// askByCu is a platform that answers its viewer by the service approach.
func askByCu(c *CDN, request *cuv1.CreateSessionRequest) *cuv1.CreateSessionResponse {
	c.r.Helper()
	c.r.Step(UE, IPTV, "content request")
	session, err := c.Cu.CreateSession(c.r.Context(), request)
	c.r.Must(err)
	c.r.Reply(IPTV, UE, "URL")
	return session
}

// askByCt is a platform that answers its viewer by the query approach. It fills in the rest of request.
func askByCt(c *CDN, a Asset, request *ctv1.CreateSessionRequest) *ctv1.CreateSessionResponse {
	c.r.Helper()
	c.r.Step(UE, IPTV, "content request")
	located, err := c.Qc.GetLocation(c.r.Context(), &qcv1.GetLocationRequest{Service: a.Service, ContentId: a.ID, Ue: c.UE(1), Mode: request.GetMode()})
	if c.r.Must(err); located.GetCcf().GetCluster() != c.Cluster(1) {
		c.r.Fatalf("for a viewer in the zone of %s, Qc gave %v", c.Cluster(1), located)
	}
	request.Service, request.ContentId, request.Ue, request.CcfId = a.Service, a.ID, c.UE(1), located.GetCcf().GetId()
	session, err := c.Ct.CreateSession(c.r.Context(), request)
	c.r.Must(err)
	c.r.Reply(IPTV, UE, "URL")
	return session
}

func streamingByServiceApproach(r *Run) {
	c, film := warmFilm(r)
	r.Begin()
	c.Play(askByCu(c, c.Request(film, 1, Streaming)).GetUrl())
}

// The viewer is in no zone, so only the ALF's answer can lead to the cluster that has the file.
func serviceApproachAsksALF(r *Run) {
	c := r.Shared(2, 1)
	file := c.Noise(300_000)
	r.Bind("CDF", c.Party(role.CDF, c.Warm(file, 2).GetId()))
	r.Begin()
	request := c.Request(file, 2, Download)
	if c.Up != nil { // outside every zone, which a deployment's may not allow
		request.Ue = &commonv1.Ue{Ip: "192.0.2.1"}
	}
	wantWholeFile(c, askByCu(c, request).GetUrl(), file)
}

func coupledMode(r *Run) {
	c, film := warmFilm(r)
	r.Begin()
	request := c.Request(film, 1, Streaming)
	request.Control = commonv1.ControlPath_CONTROL_PATH_CCF
	session := askByCu(c, request)
	r.Bind("CCF", c.Party(role.CCF, session.GetCcf().GetId()))
	c.Play(session.GetUrl())
}

func queryApproachAsksALF(r *Run) {
	c, film := warmFilm(r)
	r.Begin()
	wantWholeFile(c, askByCt(c, film, &ctv1.CreateSessionRequest{Mode: Download}).GetUrl(), film)
}

func streamingByQueryApproach(r *Run) {
	c, film := warmFilm(r)
	r.Begin()
	c.Play(askByCt(c, film, &ctv1.CreateSessionRequest{Mode: Streaming}).GetUrl())
}

func forcedPlayoutByServiceApproach(r *Run) {
	c, film := warmFilm(r)
	r.Begin()
	request := c.Request(film, 1, Streaming)
	request.Restrictions = twoAdverts()
	tryToSkipAdverts(c, askByCu(c, request).GetUrl())
}

func forcedPlayoutByQueryApproach(r *Run) {
	c, film := warmFilm(r)
	r.Begin()
	tryToSkipAdverts(c, askByCt(c, film, &ctv1.CreateSessionRequest{Mode: Streaming, Restrictions: twoAdverts()}).GetUrl())
}

const firstAdvert, secondAdvert = 2 * time.Second, 4 * time.Second

// twoAdverts has each of the four restrictions that the standard names.
func twoAdverts() *commonv1.Restrictions {
	at := durationpb.New
	return &commonv1.Restrictions{NoSeekBackward: true, Ranges: []*commonv1.RestrictedRange{
		{Start: at(firstAdvert), End: at(firstAdvert + time.Second), NoSeekBeyond: true},
		{Start: at(secondAdvert), End: at(time.Minute), NoFastForward: true, NoSeekForward: true},
	}}
}

func tryToSkipAdverts(c *CDN, url string) {
	v := c.SetUp(url)
	if at := v.Send(base.Play, base.StatusOK, "Range", "npt=3.5-", "Scale", "32"); at > firstAdvert {
		c.r.Errorf("a seek past the first advert went to %v", at)
	}
	v.Media()
	v.Announced("8801")
	v.Send(base.Play, base.StatusForbidden, "Range", "npt=9.9-")
	if at := v.Send(base.Play, base.StatusOK, "Range", "npt=0-"); at <= firstAdvert {
		c.r.Errorf("a seek from the second advert went back to %v", at)
	}
}
