//go:build linux

package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/spancast/spancast/integration/rig"
)

// pinSelf keeps one core for the server, and moves this program and its load to another.
func (b *bench) pinSelf(ctx context.Context) error {
	var allowed unix.CPUSet
	if err := unix.SchedGetaffinity(0, &allowed); err != nil {
		return err
	}
	var cores []string
	for core := 0; len(cores) < allowed.Count(); core++ {
		if allowed.IsSet(core) {
			cores = append(cores, strconv.Itoa(core))
		}
	}
	if len(cores) < 2 {
		return errors.New("the benchmark needs two cores")
	}
	b.serverCore, b.loadCore = cores[0], cores[len(cores)-1]
	return pin(ctx, b.loadCore)
}

func pin(ctx context.Context, cores string) error {
	_, err := rig.Output(exec.CommandContext(ctx, "taskset", "-acp", cores, strconv.Itoa(os.Getpid())))
	return err
}

func (b *bench) onServerCore(c *exec.Cmd) {
	c.Args = append([]string{"taskset", "-c", b.serverCore, c.Path}, c.Args[1:]...)
	c.Path, _ = exec.LookPath("taskset")
}

// cpuSeconds returns the time that a process has run, in the kernel or not.
func cpuSeconds(pid int) (float64, error) {
	// This is the id that clock_getcpuclockid gives.
	const scheduled = 2
	var t unix.Timespec
	err := unix.ClockGettime(int32(^pid<<3|scheduled), &t)
	return float64(t.Nano()) / 1e9, err
}

// residentBytes returns a process's memory, without the page cache.
func residentBytes(pid int) (float64, error) {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	if err != nil {
		return 0, err
	}
	var kib float64
	_, rest, _ := strings.Cut(string(status), "VmRSS:")
	_, err = fmt.Sscan(rest, &kib)
	return kib * 1024, err
}

// perCPUSecond returns the work that load reports, for each CPU-second that pid spent meanwhile.
func perCPUSecond(pid int, load func() (work float64, err error)) (float64, error) {
	before, err := cpuSeconds(pid)
	if err != nil {
		return 0, err
	}
	work, err := load()
	if err != nil {
		return 0, err
	}
	after, err := cpuSeconds(pid)
	return work / (after - before), err
}

// profiled runs load once more under perf, if a profile was asked for.
func (b *bench) profiled(ctx context.Context, name string, load func() (float64, error)) error {
	if b.profile == "" {
		return nil
	}
	perf, err := rig.Start(exec.CommandContext(ctx, "perf", "record", "-g", "-o", filepath.Join(b.profile, name+".data"),
		"-p", strconv.Itoa(b.cdn.Node(cdfID).PID)))
	if err != nil {
		return err
	}
	_, err = load()
	_ = perf.Stop() // it ends by the signal
	return err
}
