package deploy

import (
	"flag"
	"net/http"
	"path/filepath"
	"strings"
	"testing"

	"github.com/spancast/spancast/internal/testtool"
)

var (
	faults = flag.Int("faults", 0, "bring docker-compose.yml up, and make this many faults; it needs root, Docker and an idle machine")
	seed   = flag.Uint64("seed", 1, "the seed of the fault schedule")
)

const demoFilm = "../../internal/cli/up/demo.mp4"

func TestCompose(t *testing.T) {
	if *faults == 0 {
		t.Skip("this takes minutes and the whole machine, so it runs only with -faults")
	}
	s := bringUp(t)
	for _, c := range s.look() {
		if c.Config.User == "" || strings.HasPrefix(c.Config.User, "0") {
			t.Errorf("%s runs as root", c.Name)
		}
	}
	s.awaitWell()
	s.run(append(s.compose, "exec", "-T", "manager", "spancast", "ingest", "/demo.mp4", "--id", "film")...)
	want, _ := testtool.FFmpegHashes(t, "-t 2 -i "+demoFilm)
	got, _ := testtool.FFmpegHashes(t, "-t 3 -rtsp_transport udp -i rtsp://"+s.published("cdncf", "8554")+"/vod/film")
	testtool.WantSame(t, "pictures", got[:min(len(got), len(want))], want, 0)

	s.wantQuorumKept()
	s.scale(2)
	s.wantCallFlows()
	l := startLoad(s)
	newSchedule(s, *seed).run(*faults)
	l.stop()
	if l.wantNothingLeaked(); t.Failed() {
		return // while every container still has its log
	}

	s.scale(1)
	l.wantEveryIngest()
	s.wantCallFlows()
}

func (s *site) wantQuorumKept() {
	s.t.Helper()
	drain := func(id, body string) string {
		_, answer, err := s.call(s.t.Context(), "manager", http.MethodPost, "/v1/nodes/"+id+"/drain", body)
		check(s.t, err)
		return string(answer)
	}
	if answer := drain("etcd-1", "{}"); strings.Contains(answer, "vote") {
		s.t.Errorf("one member of three cannot be drained: %s", answer)
	}
	testtool.Until(s.t, "a second member is held back", func() bool { return strings.Contains(drain("etcd-2", "{}"), "a vote that etcd needs") })
	drain("etcd-1", `{"undo": true}`)
	drain("etcd-2", `{"undo": true}`)
}

func (s *site) wantCallFlows() {
	s.t.Helper()
	out := s.run("env", "CALLFLOW_MANAGER=https://"+s.published("manager", "7070"), "CALLFLOW_IPTV=https://"+s.published("iptv", "7080"),
		"CALLFLOW_TOKEN="+s.token, "CALLFLOW_CA_FILE="+filepath.Join(s.certs, "ca.pem"),
		"sh", "-c", "go test ./integration/callflow -run TestProcedures -count=1 -v; true")
	passed := strings.Count(out, "--- PASS: TestProcedures/")
	s.t.Logf("with %d containers, %d call flows pass and %d need another topology", len(*s.known.Load()), passed, strings.Count(out, "--- SKIP: TestProcedures/"))
	if passed == 0 || strings.Contains(out, "FAIL") {
		s.t.Errorf("the call flows:\n%s", out)
	}
}
