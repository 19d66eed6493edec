package callflow

import (
	"os"
	"os/exec"
	"strconv"
	"strings"
	"syscall"

	"github.com/spancast/spancast/integration/rig"
	"github.com/spancast/spancast/internal/testtool"
)

const isolatedVariable = "CALLFLOW_ISOLATED"

// isolated reports whether the procedure has a network namespace of its own, which it may lay out as
// it likes. If not, it has just been run, and judged, by a process that has one.
func (r *Run) isolated() bool {
	r.Helper()
	if os.Getenv(isolatedVariable) != "" {
		return true
	}
	if r.suite.target.manager != "" {
		r.Skip("this needs a CDN of its own")
	}
	testtool.Need(r, "ip", "iproute2")
	testtool.Need(r, "curl", "curl")
	testtool.Need(r, "nsenter", "util-linux")
	testtool.Need(r, "setpriv", "util-linux")
	probe := exec.CommandContext(r.Context(), "ip", "tuntap", "add", "mode", "tun")
	probe.SysProcAttr = newNamespace()
	if _, err := rig.Output(probe); err != nil {
		stop := r.Skipf
		if os.Getenv("CI") == "true" {
			stop = r.Fatalf
		}
		stop("this needs /dev/net/tun, and root with CAP_SYS_ADMIN, CAP_NET_ADMIN and CAP_NET_RAW: %v", err)
	}
	self, err := os.Executable()
	r.Must(err)
	again := exec.CommandContext(r.Context(), self, "-test.v", "-test.timeout=5m", "-test.run=^"+r.Name()+"$")
	again.Env, again.SysProcAttr = append(os.Environ(), isolatedVariable+"=1"), newNamespace()
	r.ended = true
	if out, err := again.CombinedOutput(); err != nil || !strings.Contains(string(out), "--- PASS: "+r.Name()) {
		r.Fatalf("in its own namespace: %v\n%s", err, out)
	}
	return false
}

func newNamespace() *syscall.SysProcAttr {
	return &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWNET}
}

// machine is a network namespace, named by a process in it. It has no file, and so cannot be left behind.
type machine struct {
	r   *Run
	pid string
}

// here is the namespace of an isolated procedure.
func (r *Run) here() machine { return machine{r, strconv.Itoa(os.Getpid())} }

// newMachine returns a namespace whose eth0 is joined to a device of that name here.
func (r *Run) newMachine(device string) machine {
	r.Helper()
	holder := exec.CommandContext(r.Context(), "cat")
	holder.SysProcAttr = newNamespace()
	_, err := holder.StdinPipe() // so it ends with this process, however that does
	r.Must(err)
	r.Must(holder.Start())
	r.Cleanup(func() { _ = holder.Wait() })
	m := machine{r, strconv.Itoa(holder.Process.Pid)}
	r.here().ip("link add " + device + " up type veth peer eth0 netns " + m.pid)
	m.set("ipv6/conf/eth0/accept_dad", "0")
	m.ip("link set eth0 up")
	return m
}

// enter makes c run on the machine, with no capability but those named as in "net_raw".
func (m machine) enter(c *exec.Cmd, capabilities ...string) *exec.Cmd {
	set := strings.Join(append([]string{"-all"}, capabilities...), ",+")
	c.Args = append([]string{"nsenter", "--net", "--target", m.pid, "setpriv", "--inh-caps=-all", "--bounding-set=" + set, c.Path}, c.Args[1:]...)
	c.Path = testtool.Need(m.r, "nsenter", "util-linux")
	return c
}

func (m machine) run(input, program string, args ...string) string {
	m.r.Helper()
	c := m.enter(exec.CommandContext(m.r.Context(), program, args...), "net_admin")
	c.Stdin = strings.NewReader(input)
	out, err := rig.Output(c)
	m.r.Must(err)
	return out
}

func (m machine) ip(commands ...string) string {
	m.r.Helper()
	return m.run(strings.Join(commands, "\n"), "ip", "-batch", "-")
}

// set writes one of the machine's settings under /proc/sys/net.
func (m machine) set(name, value string) {
	m.r.Helper()
	m.run(value, "tee", "/proc/sys/net/"+name)
}

// sent returns the bytes that have left by eth0.
func (m machine) sent() int {
	m.r.Helper()
	const sentBytes = 8 // the column
	table, err := os.ReadFile("/proc/" + m.pid + "/net/dev")
	m.r.Must(err)
	_, counters, _ := strings.Cut(string(table), "eth0:")
	n, err := strconv.Atoi(strings.Fields(counters)[sentBytes])
	m.r.Must(err)
	return n
}
