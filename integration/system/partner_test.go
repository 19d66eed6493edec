package system

import (
	"net/http"
	"strings"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"

	"github.com/spancast/spancast/integration/rig"
	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/pki"
	"github.com/spancast/spancast/internal/role"
	cfv1 "github.com/spancast/spancast/pkg/api/cf/v1"
	qqv1 "github.com/spancast/spancast/pkg/api/qq/v1"
)

func (c cdn) join(other cdn, name, terms string) {
	c.t.Helper()
	c.cli("apply", write(c.t, "partners.yaml", "partners: ["+other.AsPartner(name, terms)+"]"))
}

// dialAs connects to an address of another CDN, with a certificate of this one.
func (c cdn) dialAs(caller role.Role, other cdn, server role.Role, address string) *grpc.ClientConn {
	c.t.Helper()
	id, err := pki.Dir(c.Data + "/certs").Load(caller)
	check(c.t, err)
	ca, err := pki.LoadCA(other.Data + "/certs/ca.pem")
	check(c.t, err)
	conn, err := grpc.NewClient(address, grpc.WithTransportCredentials(credentials.NewTLS(id.Trusting(ca).Client(server))))
	check(c.t, err)
	c.t.Cleanup(func() { _ = conn.Close() })
	return conn
}

func TestPartners(t *testing.T) {
	t.Parallel()
	flags := []string{"--partner-listen", "127.0.0.1", "--config", write(t, "cdn.yaml", "services: [{name: private}]")}
	first, second := start(t, flags...), start(t, append(flags, "--demo")...)
	run := func(name string, test func(t *testing.T, ours, theirs cdn)) {
		t.Run(name, func(t *testing.T) { test(t, cdn{first.CDN, t}, cdn{second.CDN, t}) })
	}
	request := func(id, more string) string { return rig.SessionRequest(id, "127.0.0.1", "DOWNLOAD", more) }

	run("a stranger gets nothing", func(t *testing.T, ours, theirs cdn) {
		ours.join(theirs, "east", "use: {sessions: [default], content: [default]}")
		wantIn(t, ours.iptv(http.StatusServiceUnavailable, http.MethodPost, "/v1/cu/sessions", request("demo", "")), "partner east")
	})

	run("a session there is followed from here", func(t *testing.T, ours, theirs cdn) {
		const both = "share: {sessions: [default]}, use: {sessions: [default, private]}"
		theirs.join(ours, "west", both)
		ours.join(theirs, "east", both)
		var session rig.Session
		until(t, "the link is up", func() bool {
			session, _ = ours.Open(t.Context(), "cu", rig.SessionRequest("demo", "127.0.0.1", "STREAMING", ""))
			return session.ID != ""
		})
		events := ours.watchEvents("/v1/cu/events?since=1970-01-01T00:00:00Z&session_id=" + session.ID)
		wantIn(t, session.URL, theirs.Node("c1-1").RTSP)
		watch(t, session.URL)
		skipTo(events, "PLAY")
		ours.modify("cu", session.ID, `{"platform_data": "b25l"}`)
		wantIn(t, ours.iptv(http.StatusOK, http.MethodGet, "/v1/cu/sessions/"+session.ID, ""), "b25l")
		ours.iptv(http.StatusOK, http.MethodDelete, "/v1/cu/sessions/"+session.ID, "")
		skipTo(events, "SESSION_ENDED")

		// Each uses the other, and a request that neither can serve still ends.
		ours.iptv(http.StatusNotFound, http.MethodPost, "/v1/cu/sessions", request("nowhere", ""))
		theirs.ingestNoise("secret", 100, "--service", "private")
		ours.iptv(http.StatusForbidden, http.MethodPost, "/v1/cu/sessions", request("secret", `, "service": "private"`))
		own := theirs.open("demo", "DOWNLOAD")
		ours.iptv(http.StatusNotFound, http.MethodGet, "/v1/cu/sessions/"+strings.Replace(session.ID, session.URL[strings.LastIndex(session.URL, "/")+1:], own.ID, 1), "")
	})

	run("borrowed content follows its owner", func(t *testing.T, ours, theirs cdn) {
		const both = "share: {content: [default]}, use: {content: [default, private]}"
		theirs.join(ours, "west", both)
		ours.join(theirs, "east", both)
		gives := func(id, content string) func() bool {
			return func() bool {
				reply, err := rig.Fetch(t.Context(), http.MethodGet, ours.onCDF("/vod/"+id), "")
				return err == nil && (reply.Body == content || content == "" && reply.Status == http.StatusNotFound)
			}
		}
		until(t, "the film has come", gives("demo", read(t, demoFilm)))
		watch(t, ours.stream("demo", "").URL)
		wantIn(t, ours.cli("ls", "demo"), "east")
		ours.refused("use.masters", "copy", "demo", "--to-origin")
		ours.iptv(http.StatusNotFound, http.MethodPost, "/v1/cu/sessions", request("nowhere", ""))
		ours.iptv(http.StatusNotFound, http.MethodPost, "/v1/cu/sessions", request("secret", `, "service": "private"`))

		until(t, "the file has come", gives("news", theirs.ingestNoise("news", 1000)))
		until(t, "it is replaced here too", gives("news", theirs.ingestNoise("news", 2000)))
		session := ours.open("news", "DOWNLOAD")
		theirs.cli("rm", "news")
		until(t, "it is removed here too", gives("news", ""))
		get(t, http.StatusNotFound, session.URL)

		own := ours.ingestNoise("own", 100)
		theirs.ingestNoise("own", 200)
		theirs.cli("rm", "own")
		wantBytes(t, get(t, http.StatusOK, ours.onCDF("/vod/own")).Body, own)
	})

	run("a partner has only what is shared", func(t *testing.T, ours, theirs cdn) {
		fetch := func(caller role.Role, address, service string) error {
			stream, err := cfv1.NewContentServiceClient(ours.dialAs(caller, theirs, role.COF, address)).Fetch(t.Context(), &cfv1.FetchRequest{
				Key: asset.NewKey(service, "secret").Proto(), Version: strings.Repeat("0", 24), Rendition: "main", Part: cfv1.Part_PART_MEDIA, SliceCount: 1,
			})
			if err == nil {
				_, err = stream.Recv()
			}
			return err
		}
		cof := theirs.Node("cof-1")
		wantError(t, fetch(role.CDF, cof.Partner, "default"), "has no version")
		wantError(t, fetch(role.CDF, cof.Partner, "private"), "does not share")
		wantError(t, fetch(role.COF, cof.Partner, "default"), "does not share")
		wantError(t, fetch(role.Manager, cof.Partner, "default"), "may not call")
		wantError(t, fetch(role.CDF, cof.Peer, "default"), "Unavailable")
		_, err := qqv1.NewAlfServiceClient(ours.dialAs(role.Manager, theirs, role.ALF, theirs.Node("alf-1").Partner)).ListAssets(t.Context(), &qqv1.ListAssetsRequest{})
		wantError(t, err, "Unimplemented")

		theirs.join(ours, "west", "share: {}")
		until(t, "what was lent is gone", func() bool { return !strings.Contains(ours.cli("ls"), "demo") })
	})
}
