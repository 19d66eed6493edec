// Package rig runs Spancast from outside, as tests and benchmarks need it.
package rig

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/spancast/spancast/internal/cli"
	"github.com/spancast/spancast/internal/endpoints"
	"github.com/spancast/spancast/internal/testtool"
)

const (
	asSpancast = "RIG_RUN_AS_SPANCAST"
	// Patience bounds every wait.
	Patience = testtool.Patience
)

// Main must be the first call of a program that uses the rig. The program starts itself in place of
// spancast, so the race detector and the test cache cover the code that runs.
func Main() {
	if os.Getenv(asSpancast) != "" {
		os.Exit(cli.Main(os.Args[1:]))
	}
}

// Command returns a spancast command. No SPANCAST_ variable of the caller's reaches it. Its nodes are patient
// with each other, since tests run side by side on a busy machine.
func Command(ctx context.Context, args ...string) *exec.Cmd {
	self, _ := os.Executable()
	c := exec.CommandContext(ctx, self, args...)
	c.Env = slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "SPANCAST_") || strings.HasPrefix(v, "OTEL_") })
	c.Env = append(c.Env, asSpancast+"=1", "GORACE=atexit_sleep_ms=0", "SPANCAST_SILENCE_TIMEOUT=20s")
	return c
}

// Output runs c and returns what it printed. The error has what it complained of.
func Output(c *exec.Cmd) (string, error) {
	var stdout, stderr bytes.Buffer
	c.Stdout, c.Stderr = &stdout, &stderr
	if err := c.Run(); err != nil {
		return stdout.String(), fmt.Errorf("%s: %w: %s", c.Args[min(1, len(c.Args)-1)], err, strings.TrimSpace(stderr.String()))
	}
	return stdout.String(), nil
}

// Process is a program in a process group of its own.
type Process struct {
	PID  int
	done chan struct{}
	err  error

	mu  sync.Mutex
	log bytes.Buffer
}

// Start starts c.
func Start(c *exec.Cmd) (*Process, error) {
	p := &Process{done: make(chan struct{})}
	c.Stdout, c.Stderr, c.SysProcAttr = p, p, &syscall.SysProcAttr{Setpgid: true}
	if err := c.Start(); err != nil {
		return nil, err
	}
	p.PID = c.Process.Pid
	go func() {
		p.err = c.Wait()
		close(p.done)
	}()
	return p, nil
}

func (p *Process) Write(b []byte) (int, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.log.Write(b)
}

// Log returns all that the process has printed.
func (p *Process) Log() string {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.log.String()
}

// Ended reports whether the process is over.
func (p *Process) Ended() bool {
	select {
	case <-p.done:
		return true
	default:
		return false
	}
}

// Kill ends the whole group by SIGKILL.
func (p *Process) Kill() {
	if !p.Ended() {
		_ = syscall.Kill(-p.PID, syscall.SIGKILL)
		<-p.done
	}
}

// Stop sends SIGTERM, and fails unless the process then ends well.
func (p *Process) Stop() error {
	if !p.Ended() {
		_ = syscall.Kill(p.PID, syscall.SIGTERM)
	}
	select {
	case <-p.done:
		return p.err
	case <-time.After(Patience):
		_ = syscall.Kill(-p.PID, syscall.SIGQUIT) // prints the goroutines
		<-p.done
		return errors.New("SIGTERM did not stop it")
	}
}

// Until calls ready until it returns nil, and gives its last error after Patience.
func Until(ready func() error) error {
	for giveUp := time.Now().Add(Patience); ; time.Sleep(20 * time.Millisecond) {
		if err := ready(); err == nil || time.Now().After(giveUp) {
			return err
		}
	}
}

// CDN is a running spancast up.
type CDN struct {
	*Process
	Data string
	At   endpoints.File
}

// Up runs spancast up on free ports until it is ready. prepare may change the command.
func Up(ctx context.Context, data string, prepare func(*exec.Cmd), flags ...string) (*CDN, error) {
	_ = os.Remove(endpoints.Path(data)) // a killed run leaves it
	c := Command(context.WithoutCancel(ctx), append([]string{"up", "--data", data, "--free-ports"}, flags...)...)
	prepare(c)
	p, err := Start(c)
	if err != nil {
		return nil, err
	}
	cdn := &CDN{Process: p, Data: data}
	err = Until(func() (err error) {
		if cdn.At, err = endpoints.Read(data); p.Ended() {
			return nil
		}
		return err
	})
	if err != nil || p.Ended() {
		p.Kill()
		return nil, fmt.Errorf("spancast up did not come up:\n%s", p.Log())
	}
	return cdn, nil
}

// CLI runs a management command against the CDN.
func (c *CDN) CLI(ctx context.Context, args ...string) (string, error) {
	return Output(Command(ctx, append(args, "--data", c.Data)...))
}

// Node returns the node of that id, or the zero Node.
func (c *CDN) Node(id string) endpoints.Node {
	if i := slices.IndexFunc(c.At.Nodes, func(n endpoints.Node) bool { return n.ID == id }); i >= 0 {
		return c.At.Nodes[i]
	}
	return endpoints.Node{}
}

// AsPartner returns the CDN as an entry of another's partners, in YAML's flow style. terms has its share and use.
func (c *CDN) AsPartner(name, terms string) string {
	return fmt.Sprintf("{name: %s, ca_file: %q, cdncf: [%q], alf: [%q], %s}",
		name, filepath.Join(c.Data, "certs", "ca.pem"), c.Node("cdncf-1").Partner, c.Node("alf-1").Partner, terms)
}
