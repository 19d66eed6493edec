package system

import (
	"io"
	"net/http"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/spancast/spancast/integration/rig"
)

func TestTheStoreSurvivesAKillDuringAFill(t *testing.T) {
	t.Parallel()
	c := start(t, "--processes")
	done, large := c.ingestNoise("done", 2<<20), c.ingestNoise("large", 48<<20)
	c.open("done", "DOWNLOAD")
	c.awaitCopy("done")
	// A viewer who reads nothing leaves the fill unfinished, and the kill cuts through its writes.
	begin(t, c.onCDF("/vod/large"))
	c.Kill()

	c = startIn(t, c.Data, nil)
	wantBytes(t, get(t, 200, c.onCDF("/vod/done")).Body, done)
	if sent := c.metric("cof-1", "spancast_origin_sent_bytes_total"); sent != 0 {
		t.Errorf("%.0f bytes of a finished file were fetched again", sent)
	}
	wantBytes(t, get(t, 200, c.onCDF("/vod/large")).Body, large)
}

func TestTheStoreStaysWithinItsSize(t *testing.T) {
	t.Parallel()
	const limit = 4 << 20
	c := start(t, "--store-size", "4MiB")
	for _, id := range []string{"a", "b", "c", "d", "too-large"} {
		want := c.ingestNoise(id, map[bool]int{true: 9 << 20, false: 3 << 19}[id == "too-large"])
		wantBytes(t, get(t, 200, c.onCDF("/vod/"+id)).Body, want)
		var stored int64
		for _, path := range c.files("c1-1/store/items/*/*") {
			if info, err := os.Stat(path); err == nil {
				stored += info.Size()
			}
		}
		if stored > limit {
			t.Fatalf("after %s the store holds %d bytes", id, stored)
		}
	}
	if c.metric("c1-1", "spancast_store_evictions_total") == 0 {
		t.Error("nothing was evicted")
	}
}

func TestDeliveryStartsBeforeTheCDFHasAllOfIt(t *testing.T) {
	t.Parallel()
	c := start(t)
	want := c.ingestNoise("file", 6<<20)
	// The COF refuses to send a damaged slice, so the CDF can never have the last one.
	master := c.files("cof-1/masters/*/*/*/main.media")[0]
	check(t, os.WriteFile(master, []byte(want[:len(want)-1]+"!"), 0o600))
	got, err := io.ReadAll(begin(t, c.open("file", "DOWNLOAD").URL))
	if err == nil {
		t.Error("a broken download ended as a whole one does")
	}
	wantBytes(t, string(got), want[:len(want)-256<<10])

	wantIn(t, c.cli("status"), "the master copy of default/file is damaged; ingest it again")
	c.ingestNoise("file", 6<<20)
	if status := c.cli("status"); strings.Contains(status, "damaged") {
		t.Errorf("after the ingest: %s", status)
	}
	wantBytes(t, get(t, 200, c.onCDF("/vod/file")).Body, want)
}

func TestDeliveryGoesOnWithoutTheRolesBehindIt(t *testing.T) {
	t.Parallel()
	c := start(t, "--demo", "--processes", "--cdfs", "2")
	c.ingestNoise("cold", 1000)
	first := c.open("demo", "DOWNLOAD")
	c.awaitCopy("demo")

	c.signal("cof-1", syscall.SIGTERM)
	until(t, "status misses the COF", func() bool { return strings.Contains(c.cli("status"), "No cof is running") })
	until(t, "a cold film is refused", func() bool {
		reply, err := c.IPTV(t.Context(), http.MethodPost, "/v1/cu/sessions", rig.SessionRequest("cold", "::1", "DOWNLOAD", ""))
		return err == nil && reply.Status == 503 && strings.Contains(reply.Body, "no COF")
	})
	for _, node := range []string{"alf-1", "manager-1", "etcd-1"} {
		c.signal(node, syscall.SIGKILL)
	}
	second := c.open("demo", "STREAMING")
	if watch(t, second.URL); second.CDF != first.CDF {
		t.Errorf("the film is on %v, and the session on %v", first.CDF, second.CDF)
	}
}

func TestADeadCDFIsPassedOver(t *testing.T) {
	t.Parallel()
	c := start(t, "--demo", "--processes", "--cdfs", "2")
	first := c.open("demo", "STREAMING")
	c.signal(first.CDF.ID, syscall.SIGKILL)
	until(t, "up has seen it die", func() bool { return strings.Contains(c.Log(), "stays dead") })
	watch(t, c.open("demo", "STREAMING").URL)
	until(t, "the router avoids it", func() bool {
		return !strings.Contains(get(t, 302, c.onRouter("/vod/demo")).Header.Get("Location"), c.Node(first.CDF.ID).HTTP)
	})
}

func TestACDFFinishesItsDownloadsAfterSIGTERM(t *testing.T) {
	t.Parallel()
	c := startIn(t, t.TempDir(), []string{"SPANCAST_DRAIN_TIMEOUT=5m"}, "--processes", "--cdfs", "2")
	want := c.ingestNoise("file", 32<<20)
	session := c.open("file", "DOWNLOAD")
	download := begin(t, session.URL)
	c.signal(session.CDF.ID, syscall.SIGTERM)
	until(t, "it shows as draining", func() bool { return strings.Contains(c.cli("status"), "draining") })
	get(t, 503, "http://"+c.Node(session.CDF.ID).Metrics+"/readyz")
	if next := c.open("file", "DOWNLOAD"); next.CDF == session.CDF {
		t.Error("a draining CDF took a session")
	}
	got, err := io.ReadAll(download)
	check(t, err)
	wantBytes(t, string(got), want)
	until(t, "it has left", func() bool { return !strings.Contains(c.cli("status"), session.CDF.ID+" ") })
}

func TestACDFThatMissedARemovalDropsItsCopy(t *testing.T) {
	t.Parallel()
	c := start(t, "--demo", "--processes")
	c.open("demo", "DOWNLOAD")
	c.awaitCopy("demo")
	c.signal("c1-1", syscall.SIGKILL)
	c.cli("rm", "demo")
	check(t, c.Stop())

	c = startIn(t, c.Data, nil)
	get(t, 404, c.onCDF("/vod/demo"))
	if left := c.files("c1-1/store/items/*/*"); len(left) > 0 {
		t.Errorf("the store still has %v", left)
	}
}

func TestLosingEtcdCostsNoMaster(t *testing.T) {
	t.Parallel()
	c := start(t, "--demo")
	check(t, c.Stop())
	check(t, os.RemoveAll(c.files("etcd-1")[0]))
	c = startIn(t, c.Data, nil)
	c.ingestNoise("other", 10)
	c.cli("rm", "other")
	until(t, "the COF has swept", func() bool { return len(c.files("cof-1/masters/*/*")) == 1 })
	wantBytes(t, read(t, c.files("cof-1/masters/*/*/*/main.media")[0]), read(t, demoFilm))
}
