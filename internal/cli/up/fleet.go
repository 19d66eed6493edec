package up

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"syscall"
	"time"

	"google.golang.org/protobuf/encoding/protojson"

	"github.com/spancast/spancast/internal/node"
	"github.com/spancast/spancast/internal/role"
	nodev1 "github.com/spancast/spancast/pkg/api/node/v1"
)

// ChildVariable is set for a role that up has started as a process. Such a role gets two signals
// for one Ctrl-C, from the terminal and from up, and must not take the second as an order to die.
const ChildVariable = "STARTED_BY_SPANCAST_UP"

const pollEvery = 10 * time.Millisecond

// fleet is the nodes that up has started.
type fleet struct {
	*options
	runner Runner
	stderr io.Writer
	log    *slog.Logger
	nodes  []*running
	// exits gets each node as it ends.
	exits chan *running
}

type running struct {
	spec
	pid    int
	member *nodev1.Member
	stop   context.CancelFunc
	done   chan struct{}
	err    error
}

func (f *fleet) start(ctx context.Context, s spec, etcd string) (*running, error) {
	// Nodes are stopped one tier at a time, not by ctx.
	ctx, stop := context.WithCancel(context.WithoutCancel(ctx))
	r := &running{spec: s, pid: os.Getpid(), stop: stop, done: make(chan struct{})}
	started := make(chan error, 1)
	go func() {
		defer func() { close(r.done); f.exits <- r }()
		if f.processes {
			r.err = f.runChild(ctx, r, f.args(s, etcd), started)
			return
		}
		started <- nil
		r.err = f.runner(ctx, f.args(s, etcd), f.stderr, f.stderr)
	}()
	f.nodes = append(f.nodes, r)
	return r, <-started
}

// environment gives the roles that only pass calls on half the cores each, unless GOMAXPROCS is set. A
// request wakes all of them at once, and with a thread for every core each would spin looking for work.
func environment(r role.Role) []string {
	env := append(os.Environ(), ChildVariable+"=1")
	if os.Getenv("GOMAXPROCS") == "" && slices.Contains([]role.Role{role.IPTV, role.CDNCF, role.CCF, role.ALF}, r) {
		env = append(env, fmt.Sprint("GOMAXPROCS=", (runtime.GOMAXPROCS(0)+1)/2))
	}
	return env
}

func (f *fleet) runChild(ctx context.Context, r *running, args []string, started chan<- error) error {
	// The child is tied to the thread that starts it, which must therefore outlive it.
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	self, err := os.Executable()
	if err != nil {
		started <- err
		return err
	}
	child := exec.CommandContext(ctx, self, args...)
	child.Env, child.Stdout, child.Stderr = environment(r.role), f.stderr, f.stderr
	child.SysProcAttr = dieWithParent()
	child.Cancel = func() error { return child.Process.Signal(syscall.SIGTERM) }
	if err := child.Start(); err != nil {
		started <- err
		return err
	}
	r.pid = child.Process.Pid
	started <- nil
	if err := child.Wait(); !errors.Is(err, context.Canceled) {
		return err
	}
	return nil
}

func (r *running) failure() error {
	if taken, ok := errors.AsType[*node.PortError](r.err); ok {
		return explainPort(r.role, taken)
	}
	if r.err == nil {
		return fmt.Errorf("the %s %s has stopped", role.Name(r.role), r.id)
	}
	return fmt.Errorf("the %s %s has stopped: %w", role.Name(r.role), r.id, r.err)
}

// poll waits until ready says so. A node that ends meanwhile is a failure.
func (f *fleet) poll(ctx context.Context, ready func() error) error {
	for {
		waiting := ready()
		if waiting == nil {
			return nil
		}
		select {
		case r := <-f.exits:
			return r.failure()
		case <-ctx.Done():
			return fmt.Errorf("%w: %w", context.Cause(ctx), waiting)
		case <-time.After(pollEvery):
		}
	}
}

// awaitMember waits for a node's ready file.
func (f *fleet) awaitMember(ctx context.Context, r *running) error {
	return f.poll(ctx, func() error {
		record, err := os.ReadFile(f.readyFile(r.id))
		if err != nil {
			return fmt.Errorf("the %s %s has not registered", role.Name(r.role), r.id)
		}
		r.member = &nodev1.Member{}
		return protojson.Unmarshal(record, r.member)
	})
}

func (f *fleet) first(r role.Role) *nodev1.Member {
	return f.nodes[slices.IndexFunc(f.nodes, func(n *running) bool { return n.role == r })].member
}

// supervise returns when ctx ends. A child process may die alone, but a role that shares this
// process takes the rest with it.
func (f *fleet) supervise(ctx context.Context) error {
	for alive := len(f.nodes); alive > 0; alive-- {
		select {
		case <-ctx.Done():
			return nil
		case r := <-f.exits:
			if !f.processes {
				return r.failure()
			}
			if r.err != nil {
				f.log.Warn("a node has died, and stays dead", "role", role.Name(r.role), "node", r.id, "error", r.err)
			}
		}
	}
	if ctx.Err() != nil {
		return nil
	}
	return errors.New("every node has stopped")
}

// stopAll stops those who face outward first, then those they depend on, then etcd.
func (f *fleet) stopAll() {
	for _, tier := range [][]role.Role{{role.IPTV, role.Manager, role.CDNCF, role.CDF}, {role.CCF, role.COF, role.ALF}, {role.Etcd}} {
		nodes := slices.DeleteFunc(slices.Clone(f.nodes), func(r *running) bool { return !slices.Contains(tier, r.role) })
		for _, r := range nodes {
			r.stop()
		}
		for _, r := range nodes {
			<-r.done
		}
	}
}
