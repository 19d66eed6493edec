package callflow

import (
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/spancast/spancast/internal/endpoints"
	"github.com/spancast/spancast/internal/pki"
	"github.com/spancast/spancast/internal/role"
	"github.com/spancast/spancast/internal/testtool"
	managev1 "github.com/spancast/spancast/pkg/api/manage/v1"
)

// aim runs some procedures in a process of their own, as an operator would.
func aim(t *testing.T, clauses string, env ...string) (string, error) {
	self, err := os.Executable()
	testtool.Must(t, err)
	c := exec.CommandContext(t.Context(), self, "-test.v", "-test.run=TestProcedures/^("+clauses+")_")
	c.Env = append(slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "CALLFLOW_") }), env...)
	out, err := c.CombinedOutput()
	return string(out), err
}

func TestTheSuiteLeavesADeploymentAsItWas(t *testing.T) {
	t.Parallel()
	r := looseRun(t)
	c := r.Start(Options{Flags: []string{"--demo", "--cdfs=2"}})
	certs := pki.Dir(filepath.Join(c.Up.Data, "certs"))
	c.StartNode(role.CCF, "c1-ccf-2", "--cluster=c1", "--rtsp-port=0", "--http-port=0")
	c.StartNode(role.CDNCF, "cdncf-2", "--rtsp-port=0", "--http-port=0")
	secureDoor := func(of role.Role, id string) string {
		c.StartNode(of, id, "--rest-port=0", "--grpc-port=0", "--tls-cert-file="+certs.CertFile(of), "--tls-key-file="+certs.KeyFile(of))
		return c.Members(of, "")[1].GetAddresses()["rest"]
	}
	manager, iptv := secureDoor(role.Manager, "manager-2"), secureDoor(role.IPTV, "iptv-2")
	r.Until("the replicas have their reports", func() bool {
		status, err := c.Manage.GetStatus(t.Context(), &managev1.GetStatusRequest{})
		r.Must(err)
		return !slices.ContainsFunc(status.GetNodes(), func(n *managev1.Node) bool {
			return slices.Contains([]role.Role{role.CCF, role.CDNCF}, n.GetMember().GetRole()) && n.GetStatus().GetReportingCdfs() < 2
		})
	})
	_, err := c.Manage.ApplyConfig(t.Context(), &managev1.ApplyConfigRequest{Document: `
services: [{name: default, clusters: [elsewhere], access: {mode: sessions}}, {name: web, hosts: [video.cdn.test]}]
zones: [{network: 192.0.2.0/24, cluster: c1}]`})
	r.Must(err)
	state := func() string {
		config, err := c.Manage.GetConfig(t.Context(), &managev1.GetConfigRequest{})
		r.Must(err)
		assets, err := c.Manage.ListAssets(t.Context(), &managev1.ListAssetsRequest{})
		r.Must(err)
		return config.GetDocument() + assets.String()
	}
	before := state()

	out, err := aim(t, "7.1.3|7.2.1.2|7.2.3.1|7.3.1.2|7.7.2.1", "CALLFLOW_MANAGER="+manager, "CALLFLOW_IPTV="+iptv,
		"CALLFLOW_TOKEN="+c.Up.At.Token, "CALLFLOW_CA_FILE="+certs.CAFile(), "CALLFLOW_CLOCK_SKEW=1ms")
	if err != nil || strings.Count(out, "--- PASS: TestProcedures/") != 3 || !strings.Contains(out, "needs a CDN of its own") || !strings.Contains(out, "needs 2 clusters") {
		t.Errorf("by addresses: %v\n%s", err, out)
	}
	file := "CALLFLOW_ENDPOINTS=" + endpoints.Path(c.Up.Data)
	if out, err := aim(t, "7.1.1", file); err != nil || !strings.Contains(out, "--- PASS: TestProcedures/7.1.1_") {
		t.Errorf("by the file: %v\n%s", err, out)
	}
	if out, err := aim(t, "7.1.1", file, "CALLFLOW_TOKEN=wrong"); err == nil || !strings.Contains(out, "the token is wrong") {
		t.Errorf("with a wrong token: %v\n%s", err, out)
	}

	if after := state(); after != before {
		t.Errorf("the deployment had:\n%s\nand now has:\n%s", before, after)
	}
	for _, cdf := range []string{"c1-1", "c1-2"} {
		r.Until(cdf+" has no session left", func() bool {
			open, err := c.Up.Metric(t.Context(), cdf, "spancast_sessions ")
			return err == nil && open == 0
		})
	}
}

func TestAHalfNamedDeploymentIsRefused(t *testing.T) {
	for name, cause := range map[string]string{
		"CALLFLOW_TOKEN": "or all of", "CALLFLOW_ENDPOINTS": "no such file", "CALLFLOW_CLOCK_SKEW": "no length of time",
	} {
		t.Run(name, func(t *testing.T) {
			for _, other := range strings.Fields("ENDPOINTS MANAGER IPTV TOKEN CA_FILE CLOCK_SKEW") {
				t.Setenv("CALLFLOW_"+other, "")
			}
			t.Setenv(name, "absent")
			_, err := targetFromEnvironment()
			testtool.WantError(t, err, cause)
		})
	}
}
