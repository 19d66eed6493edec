package system

import (
	"fmt"
	"net/http"
	"os/exec"
	"strings"
	"testing"

	"github.com/spancast/spancast/integration/rig"
	"github.com/spancast/spancast/internal/testtool"
)

func uploadRequest(id, more string) string {
	return rig.SessionRequest(id, "127.0.0.1", "UPLOAD", more)
}

func TestUploads(t *testing.T) {
	t.Parallel()
	up := start(t, "--store-size", "8MiB", "--config", write(t, "cdn.yaml", "services: [{name: small, upload: {max_size: 1KiB}}]"))
	run := func(name string, test func(*testing.T, cdn)) {
		t.Run(name, func(t *testing.T) { test(t, cdn{up.CDN, t}) })
	}

	run("a film from curl can be streamed", func(t *testing.T, c cdn) {
		session := c.openWith("cu", uploadRequest("clip", ""))
		events := c.watchEvents("/v1/cu/events?session_id=" + session.ID)
		_, err := rig.Output(exec.CommandContext(t.Context(), testtool.Need(t, "curl", "curl"), "-fsS", "-T", demoFilm, session.URL))
		check(t, err)
		skipTo(events, "UPLOADED")
		watch(t, c.stream("clip", "").URL)
		wantIn(t, c.iptv(http.StatusBadRequest, http.MethodPost, "/v1/cu/sessions", uploadRequest("clip", "")), "is taken")
	})

	run("it goes on after a modification", func(t *testing.T, c cdn) {
		session := c.openWith("ct", uploadRequest("parts", `, "ccf_id": "c1-ccf-1", "upload_size": 6`))
		fetch(t, http.StatusNoContent, http.MethodPatch, session.URL, "abc", "Upload-Offset", "0")
		c.modify("cu", session.ID, `{"qos": {"priority": "PRIORITY_HIGH"}}`)
		get(t, http.StatusNotFound, c.onCDF("/vod/parts"))
		get(t, http.StatusForbidden, c.onCDF("/session/"+session.ID))
		fetch(t, http.StatusNoContent, http.MethodPatch, session.URL, "def", "Upload-Offset", "3")
		wantBytes(t, get(t, http.StatusOK, c.onCDF("/vod/parts")).Body, "abcdef")
	})

	run("of two for one id, the first stands", func(t *testing.T, c cdn) {
		first, second := c.openWith("cu", uploadRequest("raced", "")), c.openWith("cu", uploadRequest("raced", ""))
		fetch(t, http.StatusCreated, http.MethodPut, first.URL, "first")
		wantIn(t, fetch(t, http.StatusBadRequest, http.MethodPut, second.URL, "second").Body, "is taken")
		wantBytes(t, get(t, http.StatusOK, c.onCDF("/vod/raced")).Body, "first")
	})

	run("refusals leave nothing", func(t *testing.T, c cdn) {
		wantIn(t, c.iptv(http.StatusBadRequest, http.MethodPost, "/v1/cu/sessions", uploadRequest("big", `, "service": "small", "upload_size": 1025`)), "1024 bytes")
		wantIn(t, c.iptv(http.StatusServiceUnavailable, http.MethodPost, "/v1/cu/sessions", uploadRequest("big", `, "upload_size": 9000000`)), "NO_SPACE")
		fetch(t, http.StatusRequestEntityTooLarge, http.MethodPut, c.openWith("cu", uploadRequest("big", `, "service": "small"`)).URL, noise("big", 1025))
		download := c.open("raced", "DOWNLOAD")
		fetch(t, http.StatusForbidden, http.MethodPut, "http://"+c.Node("c1-1").Upload+"/session/"+download.ID, "other")

		abandoned := c.openWith("cu", uploadRequest("big", ""))
		fetch(t, http.StatusNoContent, http.MethodPatch, abandoned.URL, "abc", "Upload-Offset", "0", "Upload-Length", "5000000")
		wantIn(t, c.iptv(http.StatusServiceUnavailable, http.MethodPost, "/v1/cu/sessions", uploadRequest("next", `, "upload_size": 5000000`)), "NO_SPACE")
		staged := len(c.files("c1-1/uploads/incoming/*"))
		c.iptv(http.StatusOK, http.MethodDelete, "/v1/cu/sessions/"+abandoned.ID, "")
		fetch(t, http.StatusNotFound, http.MethodPatch, abandoned.URL, "def", "Upload-Offset", "3")
		until(t, "its bytes and its room are given up", func() bool {
			_, err := c.Open(t.Context(), "cu", uploadRequest("next", `, "upload_size": 5000000`))
			return err == nil && len(c.files("c1-1/uploads/incoming/*")) < staged
		})
		c.refused("no asset", "ls", "big")
	})
}

func TestAnUploadStaysWhileItIsTheOnlyCopy(t *testing.T) {
	t.Parallel()
	data, content := t.TempDir(), noise("home", 1<<20)
	flags := []string{"--store-size", "4MiB", "--config", write(t, "cdn.yaml", "services: [{name: default, upload: {copy_to_origin: false}}]")}
	c := startIn(t, data, nil, flags...)
	fetch(t, http.StatusCreated, http.MethodPut, c.openWith("cu", uploadRequest("home", "")).URL, content)
	c.Kill()

	c = startIn(t, data, nil, flags...)
	for n := 0; c.metric("c1-1", "spancast_store_evictions_total") < 4; n++ {
		id := fmt.Sprint("other-", n)
		other := c.ingestNoise(id, 1<<20)
		wantBytes(t, get(t, http.StatusOK, c.onCDF("/vod/"+id)).Body, other)
	}
	c.awaitCopy("home")
	wantIn(t, c.cli("ls", "home"), "upload")
	c.refused("no master", "rm", "home", "--cdf", "c1-1")
	wantBytes(t, get(t, http.StatusOK, c.onCDF("/vod/home")).Body, content)

	wantIn(t, c.cli("copy", "home", "--to-origin"), "100%")
	until(t, "the copy is cache", func() bool { return c.metric("c1-1", "spancast_store_deployed_bytes") == 0 })
	c.cli("rm", "home", "--cdf", "c1-1")
	wantBytes(t, get(t, http.StatusOK, c.onCDF("/vod/home")).Body, content)

	// A deployment that meets an upload outlasts the making of its master.
	fetch(t, http.StatusCreated, http.MethodPut, c.openWith("cu", uploadRequest("kept", "")).URL, "kept")
	c.cli("deploy", "kept")
	c.cli("copy", "kept", "--to-origin")
	shown := c.cli("ls", "kept")
	if wantIn(t, shown, "deployed"); strings.Contains(shown, "upload") {
		t.Errorf("it is still an upload:\n%s", shown)
	}
}
