package system

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/spancast/spancast/integration/rig"
	"github.com/spancast/spancast/internal/testtool"
)

// sipp is one call of a scenario in testdata/sipp.
type sipp struct {
	*rig.Process
	t   *testing.T
	dir string
}

func startSipp(t *testing.T, server, transport, scenario, content string) sipp {
	t.Helper()
	file, err := filepath.Abs("testdata/sipp/" + scenario + ".xml")
	check(t, err)
	// A shell keeps sipp's exit code, which is its verdict.
	c := exec.Command("sh", "-c", `"$@"; echo "exit code $?"`, "sh", testtool.Need(t, "sipp", "sip-tester"), server,
		"-sf", file, "-s", content, "-t", transport, "-m", "1", "-r", "1000", "-nostdin", "-i", "127.0.0.1", "-bind_local", "-ci", "127.0.0.1",
		"-timeout", fmt.Sprint(rig.Patience.Seconds()), "-timeout_error", "-trace_logs", "-log_file", "log")
	c.Dir = t.TempDir()
	p, err := rig.Start(c)
	check(t, err)
	t.Cleanup(p.Kill)
	return sipp{p, t, c.Dir}
}

// logged waits for the nth line that the scenario logs.
func (s sipp) logged(n int) string {
	s.t.Helper()
	var lines []string
	until(s.t, "sipp has got on", func() bool {
		ended := s.Ended()
		text, _ := os.ReadFile(filepath.Join(s.dir, "log"))
		lines = strings.Split(string(text), "\n")
		return len(lines) > n || ended
	})
	if len(lines) <= n {
		s.t.Fatalf("sipp ended early:\n%s", s.Log())
	}
	return lines[n-1]
}

func (s sipp) passes() {
	s.t.Helper()
	until(s.t, "sipp has ended", s.Ended)
	if !strings.Contains(s.Log(), "exit code 0\n") {
		s.t.Fatalf("sipp failed:\n%s", s.Log())
	}
}

func sessionAt(url string) string { return url[strings.LastIndex(url, "/")+1:] }

func (c imsCDN) testWithSipp(transport string) {
	t := c.t
	s := startSipp(t, c.sip, transport, "by-scf", "demo")
	if s.passes(); s.logged(1) == s.logged(2) || sessionAt(s.logged(1)) != sessionAt(s.logged(2)) {
		t.Errorf("want another URL for the same session, got %s and %s", s.logged(1), s.logged(2))
	}

	s = startSipp(t, c.sip, transport, "by-cdn", "demo")
	first := rig.URLIn(s.logged(1))
	watch(t, first).Close()
	c.cli("sessions", "move", sessionAt(first))
	second := rig.URLIn(s.logged(2))
	if s.logged(3); second == first {
		t.Errorf("the session is still at %s", first)
	}
	watch(t, second).Close()
	c.cli("sessions", "end", sessionAt(second))
	s.passes()

	s = startSipp(t, c.sip, transport, "download", "demo")
	url := rig.URLIn(s.logged(1))
	wantBytes(t, get(t, 200, url).Body, read(t, demoFilm))
	c.iptv(200, "DELETE", "/v1/cu/sessions/"+sessionAt(url), "")
	s.passes()

	startSipp(t, c.sip, transport, "unknown", "missing").passes()
}
