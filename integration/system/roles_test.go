package system

import (
	"context"
	"encoding/json"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/spancast/spancast/integration/rig"
	"github.com/spancast/spancast/internal/endpoints"
	"github.com/spancast/spancast/internal/testtool"
)

// startAlone runs one role as an operator would, set up by variables, and returns its addresses.
func startAlone(t *testing.T, role string, env []string, flags ...string) (*rig.Process, map[string]string) {
	t.Helper()
	dir := t.TempDir()
	ready := filepath.Join(dir, "ready.json")
	c := rig.Command(context.WithoutCancel(t.Context()), append([]string{role, "--ready-file", ready}, flags...)...)
	c.Env = append(append(c.Env, env...), "SPANCAST_DATA="+dir, "SPANCAST_LOG_FORMAT=json")
	for _, port := range strings.Fields("PEER METRICS HTTP RTSP RTP UPLOAD REST GRPC CLIENT RAFT") {
		c.Env = append(c.Env, "SPANCAST_"+port+"_PORT=0")
	}
	p, err := rig.Start(c)
	check(t, err)
	stopAtEnd(t, p)
	until(t, "the "+role+" is ready", func() bool {
		_, err := os.Stat(ready)
		return err == nil || p.Ended()
	})
	var member struct{ Addresses map[string]string }
	check(t, json.Unmarshal([]byte(read(t, ready)), &member))
	return p, member.Addresses
}

// startDebianEtcd runs an etcd that is not ours, on a socket whose port it picks itself.
func startDebianEtcd(t *testing.T) string {
	t.Helper()
	program := testtool.Need(t, "etcd", "etcd-server")
	p, err := rig.Start(exec.Command(program, "--data-dir", filepath.Join(t.TempDir(), "etcd"), "--enable-grpc-gateway=false",
		"--listen-client-urls", "http://127.0.0.1:0", "--advertise-client-urls", "http://127.0.0.1:0", "--listen-peer-urls", "http://127.0.0.1:0"))
	check(t, err)
	t.Cleanup(p.Kill)
	var port []string
	until(t, "etcd serves", func() bool {
		port = regexp.MustCompile(`serving (?:insecure )?client (?:requests|traffic).*127\.0\.0\.1:(\d+)`).FindStringSubmatch(p.Log())
		return port != nil
	})
	return "http://127.0.0.1:" + port[1]
}

func TestRolesRunOnTheirOwn(t *testing.T) {
	t.Parallel()
	for _, kind := range []string{"embedded", "Debian's"} {
		t.Run(kind+" etcd", func(t *testing.T) {
			t.Parallel()
			certs := t.TempDir()
			_, err := rig.Output(rig.Command(t.Context(), "init", "--certs", certs))
			check(t, err)
			env := []string{"SPANCAST_CERTS=" + certs}
			if kind == "embedded" {
				_, etcd := startAlone(t, "etcd", env)
				env = append(env, "SPANCAST_ETCD="+etcd["client"])
			} else {
				env = append(env, "SPANCAST_ETCD="+startDebianEtcd(t))
			}
			playThroughSeparateRoles(t, certs, env)
		})
	}
}

func playThroughSeparateRoles(t *testing.T, certs string, env []string) {
	t.Helper()
	// No order is needed, so the CDF goes first.
	cdf, cdfAt := startAlone(t, "cdf", env)
	_, iptv := startAlone(t, "iptv", env)
	_, manager := startAlone(t, "manager", env, "--tls-cert-file", certs+"/manager.pem", "--tls-key-file", certs+"/manager.key")
	first, _ := startAlone(t, "ccf", env)
	for _, role := range []string{"cdncf", "alf", "cof"} {
		startAlone(t, role, env)
	}
	ingest := []string{"ingest", demoFilm, "--api", manager["rest"], "--token-file", certs + "/token"}
	_, err := rig.Output(rig.Command(t.Context(), ingest...))
	wantError(t, err, "--ca-file")
	check(t, rig.Until(func() error {
		_, err := rig.Output(rig.Command(t.Context(), append(ingest, "--ca-file", certs+"/ca.pem")...))
		return err
	}))

	door := &rig.CDN{At: endpoints.File{Token: strings.TrimSpace(read(t, certs+"/token")), IPTV: endpoints.Door{REST: iptv["rest"]}}}
	var session rig.Session
	check(t, rig.Until(func() (err error) {
		session, err = door.Open(t.Context(), "cu", rig.SessionRequest("demo", "::1", "DOWNLOAD", ""))
		return err
	}))
	wantBytes(t, get(t, 200, session.URL).Body, read(t, demoFilm))
	get(t, 403, "http://"+cdfAt["http"]+"/vod/demo")

	// A replica that never saw the session open can end it.
	startAlone(t, "ccf", env)
	check(t, first.Stop())
	until(t, "the session is ended", func() bool {
		reply, err := door.IPTV(t.Context(), http.MethodDelete, "/v1/cu/sessions/"+session.ID, "")
		return err == nil && reply.Status == 200
	})
	get(t, 404, session.URL)

	var line struct{ Role, Msg string }
	check(t, json.NewDecoder(strings.NewReader(cdf.Log())).Decode(&line))
	if line.Role != "cdf" {
		t.Errorf("the first line of the log is %+v", line)
	}
}

func TestStartingFailsWithTheCauseAndTheFix(t *testing.T) {
	t.Parallel()
	c := start(t)
	taken, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	defer taken.Close()
	_, port, _ := net.SplitHostPort(taken.Addr().String())
	// Whether this test or another program holds the first documented port, up finds it taken.
	if documented, err := net.Listen("tcp", "127.0.0.1:7080"); err == nil {
		defer documented.Close()
	}
	certs := filepath.Join(c.Data, "certs")
	for want, args := range map[string][]string{
		"7080 for the iptv's REST: the port is already in use by another program; stop that program, or run with --free-ports": {"up", "--data", t.TempDir()},
		"in use by another program; choose another with --peer-port":                                                           {"alf", "--certs", certs, "--peer-port", port},
		"another spancast is running in":  {"up", "--data", c.Data, "--free-ports"},
		"spancast init":                   {"alf"},
		"has no unit; write it as 500GiB": {"cdf", "--store-size", "500"},
		"needs a folder":                  {"cof", "--certs", certs},
		"no CDN is running in":            {"status", "--data", t.TempDir()},
		"absent.mp4":                      {"up", "--data", t.TempDir(), "absent.mp4"},
		"the token is wrong":              {"ls", "--api", c.At.Manager.REST, "--token", "wrong"},
	} {
		_, err := rig.Output(rig.Command(t.Context(), args...))
		wantError(t, err, want)
	}
	info, err := os.Stat(endpoints.Path(c.Data))
	if check(t, err); info.Mode().Perm() != 0o600 {
		t.Errorf("endpoints.json has the mode %v", info.Mode())
	}
}
