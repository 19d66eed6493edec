package callflow

import (
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/spancast/spancast/integration/callflow/flow"
	"github.com/spancast/spancast/integration/rig"
	"github.com/spancast/spancast/internal/testtool"
)

// Those who are no nodes. IPTV is both the platform and every node of the iptv role.
var (
	UE       = flow.Party{Role: "UE"}
	SCF      = flow.Party{Role: "SCF"}
	IPTV     = flow.Party{Role: "IPTV"}
	Provider = flow.Party{Role: "Provider"}
	Operator = flow.Party{Role: "Operator"}
)

// Run is one run of a procedure. Its methods, and those of what they return, end the test on an error.
type Run struct {
	*testing.T
	suite  *suite
	file   flow.File
	ended  bool
	number byte

	mu    sync.Mutex
	cdns  []*CDN
	begun time.Time
	steps []flow.Message
	bound map[string]flow.Party
	// followed has the ids of the assets whose messages count.
	followed map[string]bool
}

// Must ends the test on an error.
func (r *Run) Must(err error) {
	r.Helper()
	testtool.Must(r, err)
}

// Until waits for a condition, which what describes.
func (r *Run) Until(what string, holds func() bool) {
	r.Helper()
	testtool.Until(r, what, holds)
}

// Shared returns the CDN that procedures share. It skips the test on a deployment that lacks so many
// clusters with so many CDFs in each.
func (r *Run) Shared(clusters, cdfs int) *CDN {
	r.Helper()
	s, err := r.suite.shared()
	r.Must(err)
	if len(s.clusters) < clusters || s.cdfs[s.clusters[clusters-1]] < cdfs {
		if s.Up != nil {
			r.Fatalf("the shared CDN has no %d clusters of %d CDFs; use Start", clusters, cdfs)
		}
		r.Skipf("this needs %d clusters of %d CDFs", clusters, cdfs)
	}
	return r.use(s)
}

// Start runs a CDN for this procedure alone. It skips the test when the suite is aimed at a deployment.
func (r *Run) Start(o Options) *CDN {
	r.Helper()
	if r.suite.target.manager != "" {
		r.Skip("this needs a CDN of its own")
	}
	s, err := start(r.T, o)
	r.Must(err)
	return r.use(s)
}

func (r *Run) use(s *site) *CDN {
	r.mu.Lock()
	defer r.mu.Unlock()
	if i := slices.IndexFunc(r.cdns, func(c *CDN) bool { return c.site == s }); i >= 0 {
		return r.cdns[i]
	}
	c := &CDN{site: s, r: r, number: len(r.cdns) + 1}
	r.cdns = append(r.cdns, c)
	return c
}

// NewID returns a new asset id, whose messages count for this procedure in any service and CDN.
func (r *Run) NewID() string {
	r.mu.Lock()
	defer r.mu.Unlock()
	id := newName(r.file.Clause)
	r.followed[id] = true
	return id
}

// Bind demands that a participant, such as "CDF2", is a certain party.
func (r *Run) Bind(participant string, p flow.Party) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.bound[participant] = p
}

// Step records an arrow that is not gRPC: before sending it, or after receiving it. Any goroutine
// may call it.
func (r *Run) Step(from, to flow.Party, text string) {
	r.step(flow.Message{From: from, To: to, Text: text})
}

// Reply is Step for a response, which the flow need not mention.
func (r *Run) Reply(from, to flow.Party, text string) {
	r.step(flow.Message{From: from, To: to, Text: text, Response: true, Minor: true})
}

func (r *Run) step(m flow.Message) {
	r.mu.Lock()
	defer r.mu.Unlock()
	m.Time = time.Now().Round(0) // nodes give wall-clock times
	r.steps = append(r.steps, m)
}

// Begin starts the figure. What went before was preparation.
func (r *Run) Begin() {
	skew := r.suite.target.skew
	time.Sleep(skew)
	r.mu.Lock()
	r.begun, r.steps = time.Now().Round(0), nil
	r.mu.Unlock()
	time.Sleep(skew)
}

// Await waits for a message since Begin, or before Begin for any. arrow is as in a flow, with
// roles for participants.
func (r *Run) Await(arrow string) {
	r.Helper()
	r.Until("this was recorded: "+arrow, func() bool { return r.count(arrow) > 0 })
}

func (r *Run) count(arrow string) int {
	r.Helper()
	line, err := flow.ParseLine(arrow)
	r.Must(err)
	record, _, err := r.record()
	r.Must(err)
	return len(slices.DeleteFunc(record.Messages, func(m flow.Message) bool { return !line.Covers(m) }))
}

// End compares the messages since Begin with the flow, once all that it demands have come. It is
// called when the procedure returns, unless the procedure has done so to go on unrecorded.
func (r *Run) End() {
	r.Helper()
	if r.ended {
		return
	}
	r.ended = true
	var result *flow.Result
	end := time.Now().Add(r.suite.target.skew)
	r.Until("every node's records were in", func() bool {
		record, until, err := r.record()
		if r.Must(err); until.Before(end) {
			return false
		}
		// A record cut off at the one time is free of effects whose causes are still on the way.
		record.Messages = slices.DeleteFunc(record.Messages, func(m flow.Message) bool { return m.Time.After(until) })
		result = r.file.Match(record)
		return !result.Pending() || r.Failed() || time.Since(end) > rig.Patience/6
	})
	if !result.OK() {
		r.Fatalf("the messages differ from flows/%s.flow:\n%s", r.file.Name, result.Diff())
	}
}

// showIfStopped helps with a procedure that failed before its end.
func (r *Run) showIfStopped() {
	if record, _, _ := r.record(); r.Failed() && !r.ended {
		r.Logf("the messages so far:\n%s", r.file.Match(record).Diff())
	}
}
