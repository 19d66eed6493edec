// Package report carries soft state upward: CDF to CCF, and CCF to CDNCF and ALF. Every replica is
// rebuilt from the reports, so nothing needs replicating.
package report

import (
	"cmp"
	"crypto/rand"
	"maps"
	"slices"
	"sync"

	"github.com/spancast/spancast/internal/asset"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
)

// Kind is a set of the kinds of fact.
type Kind uint8

// The kinds of fact, and events.
const (
	CDFs Kind = 1 << iota
	Copies
	Sessions
	Events
	Progress
)

// key is what identifies a fact. name is a copy's version or a session's id.
type key struct {
	kind      Kind
	cdf, name string
	asset     asset.Key
}

// keyOf gives a fact from a later release the kind 0, which nobody passes on.
func keyOf(f *commonv1.Fact) key {
	switch f := f.GetFact().(type) {
	case *commonv1.Fact_Cdf:
		return key{kind: CDFs, cdf: f.Cdf.GetNode().GetId()}
	case *commonv1.Fact_Copy:
		return key{Copies, f.Copy.GetCdf().GetId(), f.Copy.GetVersion(), asset.KeyOf(f.Copy.GetAsset())}
	case *commonv1.Fact_Session:
		return key{kind: Sessions, cdf: f.Session.GetCdf().GetId(), name: f.Session.GetSessionId()}
	case *commonv1.Fact_Progress:
		return key{kind: Progress, cdf: f.Progress.GetCdf().GetId(), name: f.Progress.GetSessionId()}
	}
	return key{}
}

// withdrawal returns a fact that has only what identifies it.
func (k key) withdrawal() *commonv1.Fact {
	cdf := &commonv1.NodeRef{Id: k.cdf}
	switch k.kind {
	case CDFs:
		return OfCDF(&commonv1.CdfStatus{Node: cdf})
	case Copies:
		return OfCopy(&commonv1.Copy{Cdf: cdf, Asset: k.asset.Proto(), Version: k.name})
	case Progress:
		return OfProgress(&commonv1.Progress{Cdf: cdf, SessionId: k.name})
	default:
		return OfSession(&commonv1.OpenSession{Cdf: cdf, SessionId: k.name})
	}
}

// OfCDF wraps a status as a fact.
func OfCDF(s *commonv1.CdfStatus) *commonv1.Fact {
	return &commonv1.Fact{Fact: &commonv1.Fact_Cdf{Cdf: s}}
}

// OfCopy wraps a copy as a fact.
func OfCopy(c *commonv1.Copy) *commonv1.Fact {
	return &commonv1.Fact{Fact: &commonv1.Fact_Copy{Copy: c}}
}

// OfSession wraps a session as a fact.
func OfSession(s *commonv1.OpenSession) *commonv1.Fact {
	return &commonv1.Fact{Fact: &commonv1.Fact_Session{Session: s}}
}

// OfProgress wraps a session's progress as a fact.
func OfProgress(p *commonv1.Progress) *commonv1.Fact {
	return &commonv1.Fact{Fact: &commonv1.Fact_Progress{Progress: p}}
}

// Table is the facts that a node knows. A fact must not be changed once it is in.
type Table struct {
	mu     sync.RWMutex
	facts  map[key]*commonv1.Fact
	cdfs   map[string]*commonv1.CdfStatus
	copies map[asset.Key][]key
	// sessions has more than one key for a session while that moves.
	sessions map[string][]key
	events   eventLog
	// source names this run in the events that it emits.
	source string
	feeds  map[*feed]struct{}
}

// NewTable returns an empty table.
func NewTable() *Table {
	return &Table{
		facts:    map[key]*commonv1.Fact{},
		cdfs:     map[string]*commonv1.CdfStatus{},
		copies:   map[asset.Key][]key{},
		sessions: map[string][]key{},
		events:   eventLog{latest: map[string]int64{}},
		source:   rand.Text(),
		feeds:    map[*feed]struct{}{},
	}
}

// Set adds a fact, or replaces the one of the same identity.
func (t *Table) Set(f *commonv1.Fact) {
	k := keyOf(f)
	t.mu.Lock()
	defer t.mu.Unlock()
	switch _, known := t.facts[k]; {
	case k.kind == CDFs:
		t.cdfs[k.cdf] = f.GetCdf()
	case k.kind == Copies && !known:
		t.copies[k.asset] = append(t.copies[k.asset], k)
	case k.kind == Sessions && !known:
		t.sessions[k.name] = append(t.sessions[k.name], k)
	}
	t.facts[k] = f
	t.touch(k)
}

// Withdraw removes the fact of the same identity as f.
func (t *Table) Withdraw(f *commonv1.Fact) { t.withdraw(keyOf(f)) }

func (t *Table) withdraw(k key) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if _, known := t.facts[k]; !known {
		return
	}
	switch {
	case k.kind == CDFs:
		delete(t.cdfs, k.cdf)
	case k.kind == Copies && len(t.copies[k.asset]) == 1:
		delete(t.copies, k.asset)
	case k.kind == Copies:
		t.copies[k.asset] = slices.DeleteFunc(t.copies[k.asset], func(other key) bool { return other == k })
	case k.kind == Sessions && len(t.sessions[k.name]) == 1:
		delete(t.sessions, k.name)
	case k.kind == Sessions:
		t.sessions[k.name] = slices.DeleteFunc(t.sessions[k.name], func(other key) bool { return other == k })
	}
	delete(t.facts, k)
	t.touch(k)
}

func (t *Table) fact(k key) *commonv1.Fact {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return t.facts[k]
}

// CDFs returns the status of every CDF, in no order.
func (t *Table) CDFs() []*commonv1.CdfStatus {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return slices.Collect(maps.Values(t.cdfs))
}

// Copies returns the copies of a's version.
func (t *Table) Copies(a *commonv1.Asset) (copies []*commonv1.Copy) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	for _, k := range t.copies[asset.KeyOf(a.GetKey())] {
		if k.name == a.GetVersion() {
			copies = append(copies, t.facts[k].GetCopy())
		}
	}
	return copies
}

// Session returns what the CDF that has the best claim to a session says of it, or nil.
func (t *Table) Session(id string) *commonv1.OpenSession {
	if claims := t.Claims(id); len(claims) > 0 {
		return slices.MaxFunc(claims, CompareClaims)
	}
	return nil
}

// Claims returns what each CDF that serves a session says of it.
func (t *Table) Claims(id string) (claims []*commonv1.OpenSession) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	for _, k := range t.sessions[id] {
		claims = append(claims, t.facts[k].GetSession())
	}
	return claims
}

// CompareClaims orders two CDFs' claims to a session. The greater has it.
func CompareClaims(a, b *commonv1.OpenSession) int {
	return cmp.Or(cmp.Compare(a.GetEpoch(), b.GetEpoch()), cmp.Compare(a.GetCdf().GetId(), b.GetCdf().GetId()))
}

// Run returns the name of this run of the node.
func (t *Table) Run() string { return t.source }
