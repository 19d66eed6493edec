package deploy

import (
	"fmt"
	"math/rand/v2"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/spancast/spancast/integration/rig"
	"github.com/spancast/spancast/internal/testtool"
)

// schedule makes one fault after another. The seed decides which, on whom, and for how long.
type schedule struct {
	*site
	random *rand.Rand
}

func newSchedule(s *site, seed uint64) schedule {
	testtool.Need(s.t, "nsenter", "util-linux")
	testtool.Need(s.t, "ip", "iproute2")
	return schedule{s, rand.New(rand.NewPCG(seed, 0))}
}

func (s schedule) run(faults int) {
	kinds := []struct {
		name string
		make func(victim container, others []container) (mend func())
	}{{"kill", s.kill}, {"freeze", s.freeze}, {"partition", s.partition}, {"isolate", s.isolate}}
	for i := range faults {
		if i == faults/2 {
			s.rollingRestart()
		}
		all := *s.known.Load()
		// CDFs hold the sessions, so they are hit more than their share.
		pool := slices.Concat(all, s.of("cdf"), s.of("cdf2"))
		kind, victim := kinds[i%len(kinds)], pool[s.random.IntN(len(pool))]
		lasting := time.Duration(200+s.random.IntN(4000)) * time.Millisecond
		s.t.Logf("%s fault %d: %s %s for %v", time.Now().UTC().Format("15:04:05.000"), i+1, kind.name, victim.Name, lasting)
		mend := kind.make(victim, slices.DeleteFunc(slices.Clone(all), func(c container) bool { return c.ID == victim.ID }))
		time.Sleep(lasting)
		mend()
		s.awaitWell()
	}
}

func (s schedule) kill(victim container, _ []container) func() {
	s.site.run("docker", "kill", victim.ID)
	return func() { s.site.run("docker", "start", victim.ID) }
}

func (s schedule) freeze(victim container, _ []container) func() {
	check(s.t, syscall.Kill(victim.State.Pid, syscall.SIGSTOP))
	return func() { check(s.t, syscall.Kill(victim.State.Pid, syscall.SIGCONT)) }
}

// partition cuts a container off from half of the others.
func (s schedule) partition(victim container, others []container) func() {
	s.random.Shuffle(len(others), func(i, j int) { others[i], others[j] = others[j], others[i] })
	return s.isolate(victim, others[:len(others)/2])
}

// isolate has a container's packets to the others go to a link address that nobody has, so they are
// lost without a word. Viewers still reach it.
func (s schedule) isolate(victim container, others []container) func() {
	neighbours := func(format string) {
		var commands strings.Builder
		for _, other := range others {
			fmt.Fprintf(&commands, format, other.ip())
		}
		c := exec.Command("nsenter", "--net", "--target", strconv.Itoa(victim.State.Pid), "ip", "-batch", "-")
		c.Stdin = strings.NewReader(commands.String())
		_, err := rig.Output(c)
		check(s.t, err)
	}
	neighbours("neighbour replace %s lladdr 02:00:00:00:00:01 dev eth0 nud permanent\n")
	return func() { neighbours("neighbour delete %s dev eth0\n") }
}

func (s schedule) rollingRestart() {
	s.t.Log(time.Now().UTC().Format("15:04:05.000"), "a rolling restart")
	for _, c := range *s.known.Load() {
		s.site.run("docker", "restart", "-t", "3", c.ID)
		s.awaitWell()
	}
}
