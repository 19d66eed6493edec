package deploy

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/tls"
	"encoding/json"
	"fmt"
	"io"
	mathrand "math/rand/v2"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"google.golang.org/protobuf/encoding/protojson"

	"github.com/spancast/spancast/integration/rig"
	"github.com/spancast/spancast/internal/pki"
	"github.com/spancast/spancast/internal/role"
	"github.com/spancast/spancast/internal/testtool"
	managev1 "github.com/spancast/spancast/pkg/api/manage/v1"
)

// container is one replica of a service.
type container struct {
	ID     string
	Name   string
	Config struct {
		User   string
		Labels map[string]string
	}
	State struct {
		Running bool
		Pid     int
	}
	NetworkSettings struct {
		Networks map[string]struct{ IPAddress string }
	}
}

func (c container) service() string { return c.Config.Labels["com.docker.compose.service"] }

func (c container) ip() (ip string) {
	for _, network := range c.NetworkSettings.Networks {
		ip = network.IPAddress
	}
	return ip
}

// site is docker-compose.yml, running as a project of its own.
type site struct {
	t              *testing.T
	project, certs string
	compose        []string
	token          string
	// web follows redirects, and trusts the doors at any address.
	web   *http.Client
	known atomic.Pointer[[]container]
}

func bringUp(t *testing.T) *site {
	testtool.Need(t, "docker", "docker.io")
	s := &site{t: t, project: "spancast-test-" + strings.ToLower(rand.Text()[:8]), certs: t.TempDir(), compose: []string{"docker", "compose"}}
	if exec.Command("docker", "compose", "version").Run() != nil {
		s.compose = []string{testtool.Need(t, "docker-compose", "docker-compose")}
	}
	t.Cleanup(func() {
		if t.Failed() {
			path := filepath.Join(os.TempDir(), s.project+".log")
			check(t, os.WriteFile(path, []byte(s.run(append(s.compose, "logs", "--no-color")...)), 0o600))
			t.Log("the containers' logs are in", path)
		}
		s.run(append(s.compose, "down", "--volumes", "--timeout", "0", "--rmi", "all")...)
	})
	if printed := s.run("deployments/compose-up"); !strings.Contains(printed, "ffplay rtsp://127.0.0.1:") {
		t.Errorf("compose-up printed:\n%s", printed)
	}
	s.look()
	s.run("docker", "cp", s.of("manager")[0].ID+":/certs/.", s.certs)
	ca, err := pki.LoadCA(filepath.Join(s.certs, "ca.pem"))
	check(t, err)
	s.token, err = pki.ReadToken(filepath.Join(s.certs, "token"))
	check(t, err)
	s.web = &http.Client{Timeout: 6 * time.Second, Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: ca, ServerName: "localhost"}}}
	return s
}

func (s *site) run(command ...string) string {
	s.t.Helper()
	c := exec.Command(command[0], command[1:]...)
	c.Dir, c.Env = "../..", append(os.Environ(), "COMPOSE_PROJECT_NAME="+s.project, "SPANCAST_IMAGE="+s.project, "SPANCAST_SESSION_TIMEOUT=45s")
	out, err := rig.Output(c)
	check(s.t, err)
	return out
}

// look finds the running containers, by name.
func (s *site) look() []container {
	s.t.Helper()
	ids := strings.Fields(s.run("docker", "ps", "--quiet", "--filter", "label=com.docker.compose.project="+s.project))
	var all []container
	check(s.t, json.Unmarshal([]byte(s.run(append([]string{"docker", "inspect"}, ids...)...)), &all))
	slices.SortFunc(all, func(a, b container) int { return cmp.Compare(a.Name, b.Name) })
	s.known.Store(&all)
	return all
}

func (s *site) of(service string) []container {
	return slices.DeleteFunc(slices.Clone(*s.known.Load()), func(c container) bool { return c.service() != service })
}

// published returns where the host reaches a port of a service's first replica.
func (s *site) published(service, port string) string {
	return strings.TrimSpace(s.run("docker", "port", s.of(service)[0].ID, port))
}

// scale gives every service that takes --scale so many replicas, and the CDFs one more.
func (s *site) scale(replicas int) {
	s.t.Helper()
	args := append(slices.Clone(s.compose), "up", "--detach")
	for service, more := range map[string]int{"iptv": 0, "manager": 0, "cdncf": 0, "alf": 0, "cof": 0, "ccf": 0, "ccf2": 0, "cdf": 1, "cdf2": 1} {
		args = append(args, "--scale", fmt.Sprint(service, "=", replicas+more))
	}
	s.run(args...)
	s.awaitWell()
}

// call makes a request at any replica of a door, or of the router. It returns as much of the body as came.
func (s *site) call(ctx context.Context, service, method, path, body string, header ...string) (status int, answer []byte, err error) {
	replicas := s.of(service)
	if len(replicas) == 0 {
		return 0, nil, fmt.Errorf("no %s is running", service)
	}
	url := map[string]string{"iptv": "https://%s:7080", "manager": "https://%s:7070", "cdncf": "http://%s:8080"}[service]
	if service != "cdncf" {
		header = append(header, "Authorization", "Bearer "+s.token)
	}
	return s.fetch(ctx, method, fmt.Sprintf(url, replicas[mathrand.N(len(replicas))].ip())+path, body, header...)
}

func (s *site) fetch(ctx context.Context, method, url, body string, header ...string) (status int, answer []byte, err error) {
	request, err := http.NewRequestWithContext(ctx, method, url, strings.NewReader(body))
	if err != nil {
		return 0, nil, err
	}
	for field := range slices.Chunk(header, 2) {
		request.Header.Set(field[0], field[1])
	}
	response, err := s.web.Do(request)
	if err != nil {
		return 0, nil, err
	}
	defer response.Body.Close()
	answer, err = io.ReadAll(response.Body)
	return response.StatusCode, answer, err
}

func (s *site) nodes() []*managev1.Node {
	var status managev1.GetStatusResponse
	_, answer, _ := s.call(s.t.Context(), "manager", http.MethodGet, "/v1/status", "")
	_ = protojson.Unmarshal(answer, &status) // a manager that fails lists none
	return status.GetNodes()
}

// awaitWell waits until every container is a node in service, and the reports have arrived.
func (s *site) awaitWell() {
	s.t.Helper()
	all := s.look()
	check(s.t, rig.Until(func() error {
		nodes, cdfs := s.nodes(), map[string]int{"c1": len(s.of("cdf")), "c2": len(s.of("cdf2")), "": len(s.of("cdf")) + len(s.of("cdf2"))}
		// A node that was killed, and has come back under another id, is listed until its lease runs out.
		nodes = slices.DeleteFunc(nodes, func(n *managev1.Node) bool { return !n.GetAnswered() })
		for _, n := range nodes {
			m := n.GetMember()
			if hears := m.GetRole() == role.CCF || m.GetRole() == role.CDNCF; m.GetDraining() || hears && int(n.GetStatus().GetReportingCdfs()) != cdfs[m.GetCluster()] {
				return fmt.Errorf("%s is not well: %v", m.GetId(), n.GetStatus())
			}
		}
		if len(nodes) != len(all) {
			return fmt.Errorf("%d of %d nodes answer", len(nodes), len(all))
		}
		return nil
	}))
}
