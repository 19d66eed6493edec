package system

import (
	"net/http"
	"strings"
	"testing"

	"github.com/spancast/spancast/integration/rig"
)

const settings = `
services:
  - {name: films, hosts: [Films.Example.Test], clusters: [c2]}
  - {name: paid, hosts: [paid.example.test], access: {mode: sessions}}
zones:
  - {network: 192.0.2.0/24, cluster: c1}
  - {network: 192.0.2.128/25, cluster: c2}
  - {network: "2001:db8::/32", cluster: c2}
`

func TestZonesAndServicesSteerRequests(t *testing.T) {
	t.Parallel()
	c := start(t, "--demo", "--clusters", "2", "--config", write(t, "cdn.yaml", settings))
	for viewer, want := range map[string]string{"192.0.2.1": "c1", "192.0.2.200": "c2", "::ffff:192.0.2.1": "c1", "2001:db8::7": "c2"} {
		session := c.openWith("cu", rig.SessionRequest("demo", viewer, "DOWNLOAD", ""))
		if ccf := c.locate("demo", viewer); session.CDF.Cluster != want || ccf != want+"-ccf-1" {
			t.Errorf("%s went to %v and %s, want %s", viewer, session.CDF, ccf, want)
		}
		wantIn(t, session.Reason, "coverage zone")
	}

	// One id names different files in different services.
	want := c.ingestNoise("demo", 1000, "--service", "films")
	location := get(t, 302, c.onRouter("/vod/demo"), "Host", "FILMS.example.test:80").Header.Get("Location")
	wantIn(t, location, c.Node("c2-1").HTTP+"/ipfwd/films.example.test/vod/demo")
	wantBytes(t, get(t, 200, location).Body, want)
	get(t, 403, c.onCDF("/ipfwd/films.example.test/vod/demo"))
	c.iptv(403, http.MethodPost, "/v1/ct/sessions", rig.SessionRequest("demo", "::1", "DOWNLOAD", `, "service": "films", "ccf_id": "c1-ccf-1"`))

	want = c.ingestNoise("film", 2000, "--service", "paid")
	get(t, 403, c.onRouter("/vod/film"), "Host", "paid.example.test")
	get(t, 403, c.onCDF("/ipfwd/paid.example.test/vod/film"))
	get(t, 404, c.onCDF("/vod/film"))
	wantBytes(t, get(t, 200, c.openWith("cu", rig.SessionRequest("film", "::1", "DOWNLOAD", `, "service": "paid"`)).URL).Body, want)

	// apply returns only when every node has the change.
	c.cli("apply", write(t, "zones.json", `{"zones": [{"network": "192.0.2.0/24", "cluster": "c2"}]}`))
	wantIn(t, c.locate("demo", "192.0.2.1"), "c2")
	wantIn(t, c.cli("config"), "films.example.test")
}

func TestASlipDoesNotOpenAFilmToAnyone(t *testing.T) {
	t.Parallel()
	c := start(t, "--demo", "--config", write(t, "closed.yaml", "services: [{name: default, access: {mode: sessions}}]"))
	c.refused("would open it to anyone", "apply", write(t, "other.yaml", "services: [{name: trailers}]"))
	wantIn(t, fetch(t, 400, http.MethodPut, c.At.Manager.REST+"/v1/assets/a?servce=paid", "film", "Authorization", "Bearer "+c.At.Token).Body, "servce")
	wantIn(t, c.iptv(400, http.MethodGet, "/v1/qc/location?content_id=demo&ue.ip=::1&servce=paid", ""), "servce")
	get(t, 403, c.onRouter("/vod/demo"))
	until(t, "up says that it is closed", func() bool { return strings.Contains(c.Log(), "only in sessions") })
}

func TestARefusedFileChangesNothing(t *testing.T) {
	t.Parallel()
	c := start(t, "--config", write(t, "cdn.yaml", settings))
	c.ingestNoise("film", 10, "--service", "paid")
	before := c.cli("config")
	c.refused(`bad.yaml:3: services[0]: unknown key "host"; did you mean "hosts"?`, "apply", write(t, "bad.yaml", "zones: []\nservices:\n- {name: a, host: [b]}"))
	c.refused(`"paid", which still has assets`, "apply", write(t, "drop.yaml", "zones: []\nservices: []"))
	c.cli("apply", "--dry-run", write(t, "dry.yaml", "zones: []"))
	wantIn(t, fetch(t, 400, http.MethodPut, c.At.Manager.REST+"/v1/config", `{"document": "zones: [1]"}`, "Authorization", "Bearer "+c.At.Token).Body, "zones[0]")
	if after := c.cli("config"); after != before {
		t.Errorf("the configuration became:\n%s", after)
	}

	c.cli("apply", write(t, "same.yaml", before))
	check(t, c.Stop())
	if after := startIn(t, c.Data, nil).cli("config"); after != before {
		t.Errorf("after a restart the configuration is:\n%s", after)
	}
}
