package system

import (
	"bufio"
	"crypto/tls"
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/bluenviron/gortsplib/v5/pkg/base"

	"github.com/spancast/spancast/integration/rig"
	"github.com/spancast/spancast/internal/pki"
	"github.com/spancast/spancast/internal/role"
	"github.com/spancast/spancast/internal/rtsp"
	"github.com/spancast/spancast/internal/testtool"
	ctv1 "github.com/spancast/spancast/pkg/api/ct/v1"
	"github.com/spancast/spancast/pkg/client"
)

const byCCF = `, "control": "CONTROL_PATH_CCF"`

func (c cdn) stream(id, more string) rig.Session {
	c.t.Helper()
	return c.openWith("cu", rig.SessionRequest(id, "127.0.0.1", "STREAMING", more))
}

func setUp(t *testing.T, url string) *rig.Viewer {
	t.Helper()
	v, err := rig.SetUp(url)
	check(t, err)
	t.Cleanup(v.Close)
	return v
}

// ask returns the position that the reply gives.
func ask(t *testing.T, v *rig.Viewer, method base.Method, header ...string) time.Duration {
	t.Helper()
	reply, err := v.Ask(method, header...)
	check(t, err)
	r, _ := rtsp.ParseRange(strings.Join(reply.Header["Range"], ""))
	return r.Start
}

func wantNotice(t *testing.T, v *rig.Viewer, code string) {
	t.Helper()
	notice, err := v.Notice()
	check(t, err)
	wantIn(t, notice.String(), "ANNOUNCE", "Notice: "+code)
}

// watchEvents returns a function that reads the next event's kind, over REST.
func (c cdn) watchEvents(path string) (next func() string) {
	c.t.Helper()
	request, err := http.NewRequestWithContext(c.t.Context(), http.MethodGet, c.At.IPTV.REST+path, nil)
	check(c.t, err)
	request.Header.Set("Authorization", "Bearer "+c.At.Token)
	response, err := (&http.Client{Timeout: rig.Patience, Transport: &http.Transport{}}).Do(request)
	check(c.t, err)
	c.t.Cleanup(func() { _ = response.Body.Close() })
	lines := bufio.NewScanner(response.Body)
	read := func() string {
		var line struct {
			Result struct{ Event struct{ Kind string } }
		}
		if !lines.Scan() || json.Unmarshal(lines.Bytes(), &line) != nil || response.StatusCode != http.StatusOK {
			c.t.Fatalf("the watch gave %d, %q, %v", response.StatusCode, lines.Text(), lines.Err())
		}
		return strings.TrimPrefix(line.Result.Event.Kind, "EVENT_KIND_")
	}
	read()
	return func() (kind string) {
		for kind == "" {
			kind = read()
		}
		return kind
	}
}

func TestEveryActionReachesThePlatformByBothControlPaths(t *testing.T) {
	t.Parallel()
	c := start(t, "--demo")
	conn, err := client.Dial(c.At.IPTV.GRPC, client.Options{Token: c.At.Token})
	check(t, err)
	defer conn.Close()
	for _, control := range []string{"", byCCF} {
		live := c.watchEvents("/v1/cu/events")
		session := c.stream("demo", control+`, "restrictions": {"ranges": [{"start": "8s", "end": "99s", "no_fast_forward": true, "no_seek_forward": true}]}`)
		v := setUp(t, session.URL)
		ask(t, v, base.Play, "Range", "npt=2-", "Scale", "-32")
		wantNotice(t, v, "2104")
		_, err := v.Ask(base.Play, "Range", "npt=9.5-")
		wantError(t, err, "403")
		ask(t, v, base.Pause)
		check(t, v.Reconnect())
		ask(t, v, base.Play, "Scale", "32")
		wantNotice(t, v, "8801")
		wantNotice(t, v, "2101")
		ask(t, v, base.Teardown)
		c.iptv(http.StatusOK, http.MethodDelete, "/v1/cu/sessions/"+session.ID, "")

		late, err := ctv1.NewCtServiceClient(conn).WatchEvents(t.Context(), &ctv1.WatchEventsRequest{CcfId: session.CCF.ID, SessionId: session.ID})
		check(t, err)
		_, err = late.Recv()
		check(t, err)
		for _, want := range strings.Fields("SESSION_OPENED SETUP SEEK START_OF_STREAM REFUSED PAUSE PLAY SCALE_FORCED END_OF_STREAM TEARDOWN SESSION_ENDED") {
			kept, err := late.Recv()
			check(t, err)
			if e, got := kept.GetEvent(), live(); got != want || e.GetKind().String() != "EVENT_KIND_"+want || e.GetAsset().GetId() != "demo" || e.GetUe().GetIp() != "127.0.0.1" {
				t.Fatalf("%q: want %s, got %s and %v", control, want, got, e)
			}
		}
	}
	c.iptv(http.StatusNotFound, http.MethodGet, "/v1/cu/events?session_id=invented", "")
	c.iptv(http.StatusNotFound, http.MethodGet, "/v1/ct/events?ccf_id=absent", "")
}

func TestMediaComesFromTheCDFAndOutlivesTheCCF(t *testing.T) {
	t.Parallel()
	c := start(t, "--demo", "--processes")
	direct, proxied := c.stream("demo", ""), c.stream("demo", byCCF)
	cdf, ccf := c.Node("c1-1").RTSP, c.Node("c1-ccf-1").RTSP
	for url, refusal := range map[string]string{
		strings.Replace(proxied.URL, ccf, cdf, 1): "403", strings.Replace(direct.URL, cdf, ccf, 1): "403",
		"rtsp://" + ccf + "/vod/demo": "404", "rtsp://" + ccf + "/session/invented": "404",
	} {
		_, err := rig.SetUp(url)
		wantError(t, err, refusal)
	}
	v := watch(t, proxied.URL)
	_, err := v.Do(base.Describe, proxied.URL+"/../../vod/demo", base.Header{})
	wantError(t, err, "answered 4")
	c.signal("c1-ccf-1", syscall.SIGKILL)
	host, _, _ := strings.Cut(cdf, ":")
	wantIn(t, v.Transport, "source="+host)
	for range 30 {
		check(t, v.RTP.SetReadDeadline(time.Now().Add(rig.Patience)))
		_, from, err := v.RTP.ReadFromUDPAddrPort(make([]byte, 2048))
		if check(t, err); from.Addr().String() != host {
			t.Fatalf("media came from %v", from)
		}
	}
}

func TestARestrictedSessionOpensNoOtherRoute(t *testing.T) {
	t.Parallel()
	c := start(t, "--demo", "--config", write(t, "closed.yaml", "services: [{name: default, access: {mode: sessions}}]"))
	const restrictions = `, "request_id": "r", "restrictions": {"no_seek_forward": true, "no_seek_backward": true}`
	session := c.stream("demo", restrictions)
	if c.stream("demo", `, "request_id": "r"`).ID == session.ID {
		t.Error("a request with other restrictions was taken for a retry")
	}
	first := watch(t, session.URL)
	until(t, "the viewer is past the second key frame", func() bool {
		time.Sleep(50 * time.Millisecond)
		return ask(t, first, base.Play) > 2100*time.Millisecond
	})

	second := setUp(t, session.URL)
	drain(t, first)
	_, err := second.Ask(base.Play, "Range", "npt=9.9-")
	wantError(t, err, "403")
	if at := ask(t, second, base.Play, "Range", "npt=0-"); at == 0 {
		t.Error("a reconnect started the film again")
	}
	for _, path := range []string{"/session/" + session.ID, "/session/" + session.ID + "/index.m3u8", "/session/" + session.ID + "/index.mpd", "/vod/demo", "/hls/demo/index.m3u8"} {
		get(t, http.StatusForbidden, c.onCDF(path), "Range", "bytes=1000-")
	}
	_, err = rig.SetUp("rtsp://" + c.Node("c1-1").RTSP + "/vod/demo")
	wantError(t, err, "403")

	for more, cause := range map[string]string{
		`"restrictions": {"ranges": [{"start": "5s", "end": "2s", "no_fast_forward": true}]}`:   "the end must be after the start",
		`"restrictions": {"ranges": [{"end": "2s"}]}`:                                           "set at least one",
		`"restrictions": {"ranges": [{"start": "50s", "end": "60s", "no_fast_forward": true}]}`: "the film is only",
		`"qos": {"rate_limit": 100000}`:                                                         "only for downloads",
	} {
		wantIn(t, c.iptv(http.StatusBadRequest, http.MethodPost, "/v1/cu/sessions", rig.SessionRequest("demo", "127.0.0.1", "STREAMING", ", "+more)), cause)
	}
	wantIn(t, c.iptv(http.StatusBadRequest, http.MethodPost, "/v1/cu/sessions", rig.SessionRequest("demo", "127.0.0.1", "DOWNLOAD", restrictions)), "only for DELIVERY_MODE_STREAMING")
}

func TestPlayersPlayThroughTheCCFAndOverTLS(t *testing.T) {
	t.Parallel()
	certs := pki.Dir(t.TempDir())
	check(t, certs.Init([]string{"video.cdn.test"}))
	path := testtool.FFmpeg(t, "a.mp4", strings.Fields("-f lavfi -i testsrc2=s=160x90:r=25:d=2 -f lavfi -i sine=d=2 -pix_fmt yuv420p -c:v libx264 -c:a aac")...)
	want, _ := testtool.FFmpegHashes(t, "-i "+path)
	c := start(t, path, "--config", write(t, "tls.yaml",
		fmt.Sprintf("tls: {certificates: [{cert_file: %q, key_file: %q}]}", certs.CertFile(role.IPTV), certs.KeyFile(role.IPTV))))
	c.cli("ingest", path, "--id", "film")

	roots, err := pki.LoadCA(certs.CAFile())
	check(t, err)
	for _, address := range []string{c.At.Router.RTSP, c.Node("c1-1").RTSP, c.Node("c1-ccf-1").RTSP} {
		conn, err := tls.Dial("tcp", address, &tls.Config{RootCAs: roots, ServerName: "video.cdn.test"})
		check(t, err)
		check(t, conn.Close())
	}
	secure := c.stream("film", `, "secure": true`).URL
	wantIn(t, secure, "rtsps://")
	for _, url := range []string{secure, c.stream("film", byCCF+`, "secure": true`).URL} {
		_, err := rig.SetUp(strings.Replace(url, "rtsps", "rtsp", 1))
		wantError(t, err, "403")
	}
	check(t, os.Remove(certs.KeyFile(role.IPTV)))
	c.cli("apply", write(t, "lost.yaml", "tls: {certificates: [{cert_file: absent.pem, key_file: absent.key}]}"))
	wantIn(t, c.cli("status"), `cannot load the certificate "absent.pem"`)

	for name, input := range map[string]string{
		"CCF, UDP":     "-rtsp_transport udp -i " + c.stream("film", byCCF).URL,
		"CCF, TCP":     "-rtsp_transport tcp -i " + c.stream("film", byCCF).URL,
		"CCF, RTSPS":   "-i " + c.stream("film", byCCF+`, "secure": true`).URL,
		"CDF, RTSPS":   "-i " + secure,
		"routed RTSPS": "-i rtsps://" + c.At.Router.RTSP + "/vod/film",
	} {
		t.Run("ffmpeg/"+name, func(t *testing.T) {
			t.Parallel()
			got, _ := testtool.FFmpegHashes(t, input)
			testtool.WantSame(t, "pictures", got, want, 0)
		})
	}
	proxied := c.stream("film", byCCF).URL
	t.Run("GStreamer/CCF, UDP", func(t *testing.T) {
		t.Parallel()
		testtool.WantSame(t, "pictures", testtool.GStreamerHashes(t, proxied, "udp", "rtph264depay ! h264parse ! avdec_h264"), want, 0)
	})
}
