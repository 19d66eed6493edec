// Package system tests the whole CDN from outside, through the command line, the APIs and real players.
package system

import (
	"crypto/sha256"
	"fmt"
	"math/rand/v2"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/spancast/spancast/integration/rig"
	"github.com/spancast/spancast/internal/testtool"
)

// demoFilm is ten seconds of MP4 that needs no ffmpeg.
const demoFilm = "../../internal/cli/up/demo.mp4"

var (
	check     = testtool.Must
	wantError = testtool.WantError
	until     = testtool.Until
)

func TestMain(m *testing.M) {
	rig.Main()
	m.Run()
}

// cdn is a running CDN whose methods fail the test on any error.
type cdn struct {
	*rig.CDN
	t *testing.T
}

func start(t *testing.T, flags ...string) cdn {
	t.Helper()
	return startIn(t, t.TempDir(), nil, flags...)
}

func startIn(t *testing.T, data string, env []string, flags ...string) cdn {
	t.Helper()
	up, err := rig.Up(t.Context(), data, func(c *exec.Cmd) { c.Env = append(c.Env, env...) }, flags...)
	check(t, err)
	stopAtEnd(t, up.Process)
	return cdn{up, t}
}

// stopAtEnd demands a clean exit on SIGTERM, unless the test has ended the process itself.
func stopAtEnd(t *testing.T, p *rig.Process) {
	t.Helper()
	t.Cleanup(func() {
		if !p.Ended() {
			if err := p.Stop(); err != nil {
				t.Errorf("stop: %v", err)
			}
		}
		if log := p.Log(); t.Failed() || strings.Contains(log, "DATA RACE") || strings.Contains(log, "panic") {
			t.Errorf("spancast printed:\n%s", log)
		}
	})
}

func wantIn(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("%q is not in:\n%.2000s", part, text)
		}
	}
}

func (c cdn) cli(args ...string) string {
	c.t.Helper()
	out, err := c.CLI(c.t.Context(), args...)
	check(c.t, err)
	return out
}

func (c cdn) refused(part string, args ...string) {
	c.t.Helper()
	_, err := c.CLI(c.t.Context(), args...)
	wantError(c.t, err, part)
}

func (c cdn) open(id, mode string) rig.Session {
	c.t.Helper()
	return c.openWith("cu", rig.SessionRequest(id, "127.0.0.1", mode, ""))
}

func (c cdn) openWith(point, request string) rig.Session {
	c.t.Helper()
	s, err := c.Open(c.t.Context(), point, request)
	check(c.t, err)
	return s
}

// iptv demands a status, and returns the body.
func (c cdn) iptv(status int, method, path, body string) string {
	c.t.Helper()
	return fetch(c.t, status, method, c.At.IPTV.REST+path, body, "Authorization", "Bearer "+c.At.Token).Body
}

func (c cdn) metric(node, prefix string) float64 {
	c.t.Helper()
	value, err := c.Metric(c.t.Context(), node, prefix)
	check(c.t, err)
	return value
}

func (c cdn) onCDF(path string) string    { return "http://" + c.Node("c1-1").HTTP + path }
func (c cdn) onRouter(path string) string { return "http://" + c.At.Router.HTTP + path }

func (c cdn) signal(node string, signal syscall.Signal) {
	c.t.Helper()
	check(c.t, syscall.Kill(c.Node(node).PID, signal))
}

func (c cdn) awaitCopy(id string) {
	c.t.Helper()
	until(c.t, "a CDF has all of "+id, func() bool { return strings.Contains(c.cli("ls", id), "whole") })
}

func fetch(t *testing.T, status int, method, url, body string, header ...string) rig.Reply {
	t.Helper()
	reply, err := rig.Fetch(t.Context(), method, url, body, header...)
	check(t, err)
	if reply.Status != status {
		t.Fatalf("%s %s %v gave %d, want %d: %.300s", method, url, header, reply.Status, status, reply.Body)
	}
	return reply
}

func get(t *testing.T, status int, url string, header ...string) rig.Reply {
	t.Helper()
	return fetch(t, status, http.MethodGet, url, "", header...)
}

func wantBytes(t *testing.T, got, want string) {
	t.Helper()
	if got != want {
		t.Fatalf("got %d bytes that differ from the %d wanted", len(got), len(want))
	}
}

func watch(t *testing.T, url string) *rig.Viewer {
	t.Helper()
	v, err := rig.Watch(url, 0)
	check(t, err)
	check(t, v.RTP.SetReadBuffer(4<<20)) // for what comes while the test does something else
	t.Cleanup(v.Close)
	if packet, err := v.Next(); packet == nil || err != nil {
		t.Fatalf("no RTP came: %v", err)
	}
	return v
}

// drain counts the packets that come before the BYE.
func drain(t *testing.T, v *rig.Viewer) (packets int) {
	t.Helper()
	for ; ; packets++ {
		packet, err := v.Next()
		if check(t, err); packet == nil {
			return packets
		}
	}
}

func write(t *testing.T, name, content string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	check(t, os.WriteFile(path, []byte(content), 0o600))
	return path
}

func read(t *testing.T, path string) string {
	t.Helper()
	data, err := os.ReadFile(path)
	check(t, err)
	return string(data)
}

// noise returns bytes that depend only on name and size.
func noise(name string, size int) string {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8(sha256.Sum256([]byte(name))).Read(data)
	return string(data)
}

// ingestNoise stores a file that is no film, and returns its bytes.
func (c cdn) ingestNoise(id string, size int, flags ...string) string {
	c.t.Helper()
	content := noise(fmt.Sprint(id, size), size)
	c.cli(append([]string{"ingest", write(c.t, "noise.bin", content), "--id", id}, flags...)...)
	return content
}

// files returns the paths that match pattern in the data folder.
func (c cdn) files(pattern string) []string {
	c.t.Helper()
	paths, err := filepath.Glob(filepath.Join(c.Data, pattern))
	check(c.t, err)
	return paths
}
