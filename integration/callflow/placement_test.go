package callflow

import (
	"fmt"
	"net/http"
	"slices"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/spancast/spancast/integration/rig"
	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/jobs"
	"github.com/spancast/spancast/internal/role"
	"github.com/spancast/spancast/internal/testtool"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	managev1 "github.com/spancast/spancast/pkg/api/manage/v1"
	nodev1 "github.com/spancast/spancast/pkg/api/node/v1"
)

func init() {
	Register("7.1.2.1", earlyAcquisition)
	Register("7.1.2.2", func(r *Run) { lateAcquisition(r, commonv1.ControlPath_CONTROL_PATH_CCF) })
	Register("7.1.2.3", func(r *Run) { lateAcquisition(r, commonv1.ControlPath_CONTROL_PATH_CDF) })
	Register("7.8.1.1", ingestion)
	Register("7.8.1.2", ingestionOnDemand)
	Register("7.8.2.1", receiverDrivenDeployment)
	Register("7.8.2.2", senderDrivenDeployment)
	Register("7.9.1", duplicationWithinCluster)
	Register("7.9.2", func(r *Run) { duplicationBetween(r.Shared(3, 1)) })
	Register("7.9.3", func(r *Run) {
		duplicationBetween(r.Start(Options{
			Flags: []string{"--clusters", "3"}, Config: "regions: [{name: west, clusters: [c1]}, {name: east, clusters: [c2, c3]}]",
		}))
	})
	Register("7.9.4.1", mediaRelay)
	Register("7.9.4.2", centreCache)
}

// twoSlices is a size that one fetch covers.
const twoSlices = asset.SliceSize + 1000

func (c *CDN) placing() managev1.PlacementServiceClient {
	return managev1.NewPlacementServiceClient(c.ManagerDoor)
}

// finished waits for the job of an answer, and demands that it succeeds.
func (c *CDN) finished(answer interface{ GetJob() *commonv1.Job }, err error) *commonv1.Job {
	c.r.Helper()
	c.r.Must(err)
	job := answer.GetJob()
	c.r.Until("the job has ended", func() bool {
		found, err := c.placing().GetJob(c.r.Context(), &managev1.GetJobRequest{JobId: job.GetJobId()})
		c.r.Must(err)
		job = found.GetJob()
		return jobs.Ended(job)
	})
	c.r.Must(jobs.Failure(job))
	return job
}

// deployTo puts one copy in cluster n, and returns its CDF once the ALF has heard of it.
func (c *CDN) deployTo(a Asset, n int, push bool) *commonv1.NodeRef {
	c.r.Helper()
	job := c.finished(c.placing().DeployAsset(c.r.Context(), &managev1.DeployAssetRequest{Service: a.Service, Id: a.ID, Clusters: []string{c.Cluster(n)}, Push: push}))
	return job.GetTargets()[0].GetCdf()
}

func (c *CDN) copyTo(a Asset, from, to int, push bool) *commonv1.NodeRef {
	c.r.Helper()
	job := c.finished(c.placing().CopyAsset(c.r.Context(), &managev1.CopyAssetRequest{
		Service: a.Service, Id: a.ID, FromCluster: c.Cluster(from), ToCluster: c.Cluster(to), Push: push,
	}))
	cdf := job.GetTargets()[0].GetCdf()
	if cdf.GetCluster() != c.Cluster(to) || job.GetTransferredBytes() != int64(len(a.Bytes)) {
		c.r.Errorf("the copy to %s ended as %v", c.Cluster(to), job)
	}
	return cdf
}

func (c *CDN) urlOn(cdf *commonv1.NodeRef, a Asset) string {
	c.r.Helper()
	members := c.Members(role.CDF, cdf.GetCluster())
	i := slices.IndexFunc(members, func(m *nodev1.Member) bool { return m.GetId() == cdf.GetId() })
	return "http://" + members[i].GetAddresses()["http"] + "/vod/" + a.ID
}

// wantServed demands the asset's bytes of a CDF, and records nothing of the UE.
func (c *CDN) wantServed(a Asset, cdf *commonv1.NodeRef) {
	c.r.Helper()
	reply, err := rig.Fetch(c.r.Context(), http.MethodGet, c.urlOn(cdf, a), "", "Host", a.Host)
	c.r.Must(err)
	wantAsset(c.r, reply, a)
}

func wantAsset(r *Run, reply rig.Reply, a Asset) {
	r.Helper()
	if reply.Status != http.StatusOK || reply.Body != a.Bytes {
		r.Fatalf("got the status %d with %d bytes, which are not those of %s: %.200q", reply.Status, len(reply.Body), a.ID, reply.Body)
	}
}

func earlyAcquisition(r *Run) {
	c := r.Shared(1, 1)
	film := c.Film()

	r.Begin()
	session, err := c.Cu.CreateSession(r.Context(), c.Request(film, 1, Streaming))
	r.Must(err)
	c.AwaitCopy(film, session.GetCdf().GetId())
	r.End()

	c.Play(session.GetUrl())
}

func lateAcquisition(r *Run, control commonv1.ControlPath) {
	c := r.Shared(1, 1)
	film := c.Film(c.Service("placement: {acquisition: late}"))
	request := c.Request(film, 1, Streaming)
	request.Control = control

	r.Begin()
	session, err := c.Cu.CreateSession(r.Context(), request)
	r.Must(err)
	c.Play(session.GetUrl())
	c.AwaitCopy(film, session.GetCdf().GetId())
}

func ingestion(r *Run) {
	c := r.Shared(1, 1)

	r.Begin()
	film := c.Film()
	r.End()

	found, err := c.Manage.GetAsset(r.Context(), &managev1.GetAssetRequest{Service: film.Service, Id: film.ID})
	if r.Must(err); len(found.GetAsset().GetCofs()) == 0 || asset.Main(found.GetAsset()).GetFilm() == nil || len(found.GetCopies()) > 0 {
		r.Errorf("want a film that a COF has, and no CDF: %v", found)
	}
}

func ingestionOnDemand(r *Run) {
	c := r.Shared(1, 1)
	file := c.Noise(twoSlices, c.Service(""))
	cdf := &commonv1.NodeRef{Id: c.Members(role.CDF, c.Cluster(1))[0].GetId(), Cluster: c.Cluster(1)}

	r.Begin()
	wantAsset(r, c.Fetch(http.MethodGet, c.urlOn(cdf, file), "", "Host", file.Host), file)
	c.AwaitCopy(file, cdf.GetId())
}

func receiverDrivenDeployment(r *Run) {
	c := r.Shared(1, 1)
	service := c.Service("placement: {deploy: {clusters: [" + c.Cluster(1) + "]}}")

	r.Begin()
	film := c.Film(service)
	r.Until("a CDF has the film", func() bool { return len(c.Copies(film)) > 0 })
	r.End()

	c.wantServed(film, c.Copies(film)[0])
}

func senderDrivenDeployment(r *Run) {
	c := r.Shared(1, 1)
	film := c.Film(c.Service(""))

	r.Begin()
	cdf := c.deployTo(film, 1, true)
	r.End()

	c.wantServed(film, cdf)
}

func duplicationWithinCluster(r *Run) {
	c := r.Shared(1, 2)
	file := c.Noise(1000, c.Service("clusters: ["+c.Cluster(1)+"], placement: {transfer: push, usage: {period: 1s, copy_above: 2}}"))
	first := c.deployTo(file, 1, false)
	r.Bind("CDF1", c.Party(role.CDF, first.GetId()))
	c.wantServed(file, first)

	r.Begin()
	r.Until("the requests have brought about a second copy", func() bool {
		c.wantServed(file, first)
		return len(c.Copies(file)) == 2
	})
	r.End()

	for _, cdf := range c.Copies(file) {
		c.wantServed(file, cdf)
	}
}

// duplicationBetween copies from the first cluster to the second by pull, and to the third by push.
func duplicationBetween(c *CDN) {
	file := c.Noise(twoSlices, c.Service(""))
	c.deployTo(file, 1, false)

	c.r.Begin()
	pulled, pushed := c.copyTo(file, 1, 2, false), c.copyTo(file, 1, 3, true)
	c.r.End()

	c.wantServed(file, pulled)
	c.wantServed(file, pushed)
}

func mediaRelay(r *Run) {
	c := r.Start(Options{Flags: []string{"--clusters", "2"}, Env: rig.SIPEnv})
	film := c.Film(c.Service("placement: {relay: true}"))
	call := c.Call(film)
	r.Bind("CDF2", c.Party(role.CDF, c.deployTo(film, 2, false).GetId()))

	r.Begin()
	call.Send("INVITE", rig.StreamOffer(c.UE(1).GetIp()))
	cdf := call.Ack("").GetCdf()
	c.Play(call.URL)
	c.AwaitCopy(film, cdf.GetId())
	r.End()

	c.wantServed(film, cdf)
}

func centreCache(r *Run) {
	c := r.Shared(3, 1)
	service := c.Service(fmt.Sprintf("clusters: [%s, %s], placement: {centre_cache: %s}", c.Cluster(1), c.Cluster(3), c.Cluster(2)))
	file := c.Noise(twoSlices, service)
	activate := func(from *timestamppb.Timestamp) {
		_, err := c.placing().ActivateAsset(r.Context(), &managev1.ActivateAssetRequest{Service: file.Service, Id: file.ID, ActiveFrom: from})
		r.Must(err)
	}
	download := func(a Asset, n int) {
		session, err := c.Cu.CreateSession(r.Context(), c.Request(a, n, Download))
		r.Must(err)
		wantAsset(r, c.Fetch(http.MethodGet, session.GetUrl(), ""), a)
	}
	activate(timestamppb.New(time.Now().Add(time.Hour)))
	r.Bind("CDF2", c.Party(role.CDF, c.deployTo(file, 2, false).GetId()))

	r.Begin()
	c.copyTo(file, 2, 1, true)
	_, err := c.Cu.CreateSession(r.Context(), c.Request(file, 1, Download))
	testtool.WantError(r, err, "is not available until")
	activate(nil)
	download(file, 1)
	download(file, 3)
	r.End()

	// What the centre cache lacks, it acquires and keeps.
	cold := c.Noise(twoSlices, service)
	download(cold, 1)
	r.Until("the centre cache has kept what passed through it", func() bool {
		return slices.ContainsFunc(c.Copies(cold), func(cdf *commonv1.NodeRef) bool { return cdf.GetCluster() == c.Cluster(2) })
	})
}
