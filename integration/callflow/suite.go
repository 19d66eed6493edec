// Package callflow replays the procedures of ETSI TS 182 019 on real roles, and compares the messages
// between them with the files in flows/. README.md says how to add one.
package callflow

import (
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/spancast/spancast/integration/callflow/flow"
)

// width is how many procedures run at once. They mostly wait, so it is more than -parallel would give.
const width = 6

var procedures = map[string]func(*Run){}

// Register gives the flow of a clause its function. Call it from an init function.
func Register(clause string, procedure func(*Run)) {
	if procedures[clause] != nil {
		panic("two functions are registered for " + clause)
	}
	procedures[clause] = procedure
}

// suite is what the procedures of one test share.
type suite struct {
	t      *testing.T
	target target
	// shared starts the CDN, or connects to it, when a procedure first needs it.
	shared func() (*site, error)
}

// RunFlows runs a subtest for each flow whose clause is wanted.
func RunFlows(t *testing.T, wanted func(clause string) bool) {
	files, err := flow.ReadDir("flows")
	if err != nil {
		t.Fatal(err)
	}
	s := &suite{t: t}
	if s.target, err = targetFromEnvironment(); err != nil {
		t.Fatal(err)
	}
	s.shared = sync.OnceValues(s.openShared)
	var runs errgroup.Group
	runs.SetLimit(width)
	for i, file := range files {
		if wanted(file.Clause) {
			runs.Go(func() error {
				t.Run(file.Name, func(t *testing.T) { s.run(t, file, byte(i+1)) })
				return nil
			})
		}
	}
	_ = runs.Wait()
	if err := checkPaired(files, procedures); err != nil {
		t.Error(err)
	}
}

func checkPaired(files []flow.File, procedures map[string]func(*Run)) (err error) {
	for clause := range procedures {
		if !slices.ContainsFunc(files, func(f flow.File) bool { return f.Clause == clause }) {
			err = errors.Join(err, fmt.Errorf("a function is registered for %s, but there is no flows/%[1]s_NAME.flow", clause))
		}
	}
	return err
}

func (s *suite) run(t *testing.T, file flow.File, number byte) {
	procedure := procedures[file.Clause]
	if procedure == nil {
		t.Fatalf("no function is registered for %s", file.Clause)
	}
	r := s.newRun(t, file, number)
	defer r.showIfStopped()
	procedure(r)
	r.End()
}

func (s *suite) newRun(t *testing.T, file flow.File, number byte) *Run {
	return &Run{T: t, suite: s, file: file, number: number, bound: map[string]flow.Party{}, followed: map[string]bool{}}
}

func (s *suite) openShared() (*site, error) {
	var shared *site
	var err error
	if s.target.manager != "" {
		shared, err = connect(s.t, s.target)
	} else {
		shared, err = start(s.t, Options{Flags: []string{"--clusters=3", "--cdfs=2"}})
	}
	if err != nil {
		return nil, err
	}
	// A deployment's default service may have any settings, so the suite brings its own.
	shared.service, err = shared.addService(s.t, "")
	return shared, err
}

const namePrefix = "callflow-"

// isOurs keeps a deployment's own traffic off the tape.
func isOurs(id string) bool { return strings.HasPrefix(id, namePrefix) }

// newName returns a name for an asset or a service, which no other run has.
func newName(about string) string {
	return strings.ToLower(namePrefix + strings.ReplaceAll(about, ".", "-") + "-" + rand.Text()[:8])
}
