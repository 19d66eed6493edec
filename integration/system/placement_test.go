package system

import (
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/spancast/spancast/integration/rig"
)

// manage demands a status of the manager's REST door, and returns the body.
func (c cdn) manage(status int, method, path, body string) string {
	c.t.Helper()
	return fetch(c.t, status, method, c.At.Manager.REST+path, body, "Authorization", "Bearer "+c.At.Token).Body
}

func jobIn(t *testing.T, answer string) string {
	t.Helper()
	var parsed struct {
		Job struct {
			ID string `json:"job_id"`
		}
	}
	check(t, json.Unmarshal([]byte(answer), &parsed))
	return parsed.Job.ID
}

// endOf waits for a job, and returns it as JSON.
func (c cdn) endOf(id string) (job string) {
	c.t.Helper()
	until(c.t, "the job has ended", func() bool {
		job = c.manage(200, http.MethodGet, "/v1/jobs/"+id, "")
		return strings.Contains(job, "JOB_STATE_DONE") || strings.Contains(job, "JOB_STATE_FAILED")
	})
	return job
}

func (c cdn) on(cdf, path string) string { return "http://" + c.Node(cdf).HTTP + path }

func TestPlacement(t *testing.T) {
	t.Parallel()
	up := start(t, "--clusters", "2", "--cdfs", "2", "--store-size", "8MiB")
	run := func(name string, test func(*testing.T, cdn)) {
		t.Run(name, func(t *testing.T) { test(t, cdn{up.CDN, t}) })
	}

	run("a bad request stores no job", func(t *testing.T, c cdn) {
		c.manage(200, http.MethodPut, "/v1/assets/plain", "bytes")
		for _, bad := range []struct {
			status                   int
			method, path, body, says string
		}{
			{404, "POST", "nothing/deployments", `{}`, "no asset"},
			{404, "POST", "plain/deployments", `{"clusters": ["c1", "c9"]}`, "no CDF is running in the cluster"},
			{404, "POST", "plain/deployments", `{"clusters": [""]}`, "no CDF is running in the cluster"},
			{400, "POST", "plain/deployments", `{"clusters": ["c1"], "copies": 3}`, "has 2 running"},
			{400, "POST", "plain/deployments", `{"copies": -1}`, "copies"},
			{400, "POST", "plain/copies", `{"to_cluster": "c2"}`, "deploy it first"},
			{400, "DELETE", "plain/copies", "", "either a cluster or a cdf"},
			{404, "DELETE", "plain/copies?cdf=c9-1", "", "no CDF"},
			{400, "DELETE", "plain/master", "", "deploy another first"},
			{400, "PUT", "plain?active_from=soon", "bytes", "active_from"},
		} {
			wantIn(t, c.manage(bad.status, bad.method, "/v1/assets/"+bad.path, bad.body), bad.says)
		}
		c.refused("either a cluster or a cdf", "rm", "plain", "--cluster", "")
		c.manage(404, http.MethodGet, "/v1/jobs/none", "")
		wantIn(t, c.cli("jobs"), "There are no jobs")
	})

	run("a retry gets the same job", func(t *testing.T, c cdn) {
		deploy := func() string {
			return jobIn(t, c.manage(200, http.MethodPost, "/v1/assets/plain/deployments", `{"request_id": "once"}`))
		}
		first := deploy()
		wantIn(t, c.endOf(first), "JOB_STATE_DONE", `"c1"`, `"c2"`)
		if again := deploy(); again != first {
			t.Errorf("the retry has the job %s, and the first had %s", again, first)
		}
	})

	run("an asset lives on its last copy", func(t *testing.T, c cdn) {
		want := c.ingestNoise("only", 5<<20)
		wantIn(t, c.cli("deploy", "only", "--cluster", "c1", "--copies", "2", "--push"), "done", "100% of 10 MiB", "c1-1", "c1-2")
		c.cli("rm", "only", "--master")

		// Of two removals at once, each of which relies on the other's copy, one must lose.
		var replies [2]rig.Reply
		var both sync.WaitGroup
		for i := range replies {
			both.Go(func() {
				replies[i], _ = rig.Fetch(t.Context(), http.MethodDelete, fmt.Sprintf("%s/v1/assets/only/copies?cdf=c1-%d", c.At.Manager.REST, i+1), "", "Authorization", "Bearer "+c.At.Token)
			})
		}
		both.Wait()
		var kept []string
		for i, reply := range replies {
			if outcome := reply.Body; reply.Status != 200 || !strings.Contains(c.endOf(jobIn(t, outcome)), "JOB_STATE_DONE") {
				kept = append(kept, fmt.Sprintf("c1-%d", i+1))
			}
		}
		if len(kept) != 1 {
			t.Fatalf("the copies of %v are left, want one: %v", kept, replies)
		}

		for _, id := range []string{"a", "b", "c"} {
			c.manage(200, http.MethodPut, "/v1/assets/"+id, noise(id, 2<<20))
			get(t, 200, c.on(kept[0], "/vod/"+id))
		}
		if c.metric(kept[0], "spancast_store_evictions_total") == 0 {
			t.Error("nothing was evicted")
		}
		wantBytes(t, get(t, 200, c.on("c2-1", "/vod/only")).Body, want)
		c.refused("deployed copies may have 80% of the store", "deploy", "a", "--cluster", "c1", "--copies", "2")

		// A replacement frees the space.
		c.manage(200, http.MethodPut, "/v1/assets/only", "shorter")
		c.cli("deploy", "a", "--cluster", "c1", "--copies", "2")
		wantIn(t, c.cli("jobs"), "deploy to c1 by push", "remove master", "failed")
	})

	run("every rendition is deployed", func(t *testing.T, c cdn) {
		c.cli("ingest", demoFilm, "--id", "ladder", "--rendition", "low="+demoFilm)
		c.cli("deploy", "ladder", "--cluster", "c1")
		wantIn(t, c.cli("copy", "ladder", "--from", "c1", "--to", "c1"), "c1-1", "c1-2")
		c.cli("rm", "ladder", "--master")
		wantIn(t, get(t, 200, c.on("c2-2", "/hls/ladder/index.m3u8")).Body, "/low/")
		c.refused("no master and no deployed copy", "rm", "ladder", "--cluster", "c1")
	})

	run("an asset is refused until it is active", func(t *testing.T, c cdn) {
		c.cli("ingest", demoFilm, "--id", "premiere", "--activate-at", "1h")
		c.cli("deploy", "premiere", "--cluster", "c2")
		for _, url := range []string{c.onRouter("/vod/premiere"), c.onCDF("/vod/premiere"), c.onCDF("/hls/premiere/index.m3u8")} {
			wantIn(t, get(t, 403, url).Body, "not available until")
		}
		_, err := rig.Watch("rtsp://"+c.Node("c1-1").RTSP+"/vod/premiere", 0)
		wantError(t, err, "403")
		c.iptv(403, http.MethodPost, "/v1/cu/sessions", rig.SessionRequest("premiere", "127.0.0.1", "STREAMING", ""))
		c.iptv(403, http.MethodPost, "/v1/ct/sessions", rig.SessionRequest("premiere", "127.0.0.1", "STREAMING", `, "ccf_id": "c1-ccf-1"`))
		c.manage(200, http.MethodPut, "/v1/assets/premiere", "a corrected file")
		get(t, 403, c.onCDF("/vod/premiere"))

		c.cli("activate", "premiere", "--at", "500ms")
		until(t, "its time has come", func() bool {
			reply, err := rig.Fetch(t.Context(), http.MethodGet, c.onCDF("/vod/premiere"), "")
			return err == nil && reply.Body == "a corrected file"
		})
	})
}

func TestFlagsThatContradictEachOtherAreRefused(t *testing.T) {
	t.Parallel()
	for _, command := range []string{"rm x --master --cluster c1", "rm x --master --cdf c1-1", "copy x --to-origin --to c1"} {
		_, err := rig.Output(rig.Command(t.Context(), append(strings.Fields(command), "--data", t.TempDir())...))
		wantError(t, err, "none of the others can be")
	}
}

func TestJobsOutliveTheirRunners(t *testing.T) {
	t.Parallel()
	// The dead nodes must stay members, or the orders would be refused.
	c := startIn(t, t.TempDir(), []string{"SPANCAST_LEASE_TTL=1m"}, "--processes", "--clusters", "2")
	files := map[string]string{}
	for _, id := range []string{"deployed", "copied", "removed"} {
		files[id] = noise(id, 1<<20)
		c.manage(200, http.MethodPut, "/v1/assets/"+id, files[id])
	}
	c.cli("deploy", "copied", "--cluster", "c1")
	c.signal("cof-1", syscall.SIGKILL)
	c.cli("rm", "removed")
	get(t, 404, c.onCDF("/vod/removed"))
	c.signal("c2-1", syscall.SIGKILL)

	runners := map[string]string{
		"alf-1":     jobIn(t, c.cli("deploy", "deployed", "--cluster", "c1", "--no-wait", "--json")),
		"cdncf-1":   jobIn(t, c.cli("copy", "copied", "--to", "c2", "--no-wait", "--json")),
		"manager-1": jobIn(t, c.cli("rm", "copied", "--master", "--no-wait", "--json")),
	}
	for runner, id := range runners {
		until(t, runner+" runs its job", func() bool {
			job := c.manage(200, http.MethodGet, "/v1/jobs/"+id, "")
			return strings.Contains(job, "JOB_STATE_RUNNING") && strings.Contains(job, `"`+runner+`"`)
		})
	}
	c.Kill()

	c = startIn(t, c.Data, nil, "--clusters", "2")
	for _, id := range runners {
		wantIn(t, c.endOf(id), "JOB_STATE_DONE")
	}
	wantIn(t, c.cli("ls", "copied"), "c1-1 in c1, whole, deployed", "Master    none")
	wantBytes(t, get(t, 200, c.on("c2-1", "/vod/copied")).Body, files["copied"])
	wantBytes(t, get(t, 200, c.onCDF("/vod/deployed")).Body, files["deployed"])
	until(t, "the COF has one master left", func() bool { return len(c.files("cof-1/masters/*/*")) == 1 })
}
