package callflow

import (
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/spancast/spancast/integration/callflow/flow"
	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/role"
	nodev1 "github.com/spancast/spancast/pkg/api/node/v1"
)

var (
	readingMethod = regexp.MustCompile(`^(Get|List|Locate|Watch)`)
	replicaMethod = regexp.MustCompile(`^(MakeReplica|AddReplica)$`)
)

// record merges the steps and every CDN's messages since Begin. None before until is still to come.
func (r *Run) record() (record flow.Record, until time.Time, err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	record = flow.Record{Messages: slices.Clone(r.steps), Skew: r.suite.target.skew, Bound: maps.Clone(r.bound)}
	until = time.Now()
	for _, c := range r.cdns {
		messages, complete, failure := c.tape.read(r.followed)
		if err = errors.Join(err, failure); complete.Before(until) {
			until = complete
		}
		asked := map[string]bool{}
		for _, m := range messages {
			arrow, call := c.arrow(m), fmt.Sprint(m.GetServer().GetId(), " ", m.GetCall())
			// The hop from the platform to its door is inside IPTV, and what keeps COF replicas alike is inside the COF.
			inside := arrow.From == arrow.To && (arrow.To == IPTV || arrow.To.Role == "COF") || c.Up == nil && replicaMethod.MatchString(m.GetMethod())
			// CDFs renew their records in the background, and a COF checks one to make a replica.
			arrow.Minor = arrow.Minor || m.GetMethod() == "GetAsset" || c.Up == nil && m.GetMethod() == "CheckAsset"
			if arrow.Time.Before(r.begun) || inside || arrow.Response && !asked[call] {
				continue
			}
			asked[call] = true
			record.Messages = append(record.Messages, arrow)
		}
	}
	return record, until, err
}

func (c *CDN) arrow(m *nodev1.Message) flow.Message {
	caller, server := c.party(m.GetCaller()), c.party(m.GetServer())
	call := strings.TrimSpace(m.GetReferencePoint() + " " + m.GetMethod())
	arrow := flow.Message{
		From: caller, To: server, Text: strings.TrimSpace(call + " " + m.GetSubject()),
		Clock: fmt.Sprint(c.number, m.GetServer().GetId()), Time: m.GetTime().AsTime(),
		// Procedures look at outcomes through the manager, and watch events, whenever they like.
		Minor: m.GetMethod() == "WatchEvents" || (caller == Operator || caller.Role == "Manager") && readingMethod.MatchString(m.GetMethod()),
	}
	switch m.GetKind() {
	case nodev1.MessageKind_MESSAGE_KIND_RESPONSE:
		arrow.From, arrow.To, arrow.Response, arrow.Text, arrow.Call = server, caller, true, m.GetOutcome(), call
		arrow.Minor = arrow.Minor || arrow.Text == "OK" || arrow.Text == string(fault.Cancelled)
	case nodev1.MessageKind_MESSAGE_KIND_NOTICE:
		arrow.From, arrow.To, arrow.Minor = server, caller, true
	case nodev1.MessageKind_MESSAGE_KIND_REPORT:
		arrow.Minor = true
	}
	return arrow
}

func (c *CDN) party(p *nodev1.Party) flow.Party {
	if p.GetOutsider() != "" {
		return flow.Party{Role: p.GetOutsider()}
	}
	if p.GetPartner() == "" {
		return c.Party(p.GetRole(), p.GetId())
	}
	for _, other := range c.r.cdns {
		if other != c && (other.name == p.GetPartner() || len(c.r.cdns) == 2) {
			return other.Party(p.GetRole(), p.GetId())
		}
	}
	return c.Party(p.GetRole(), p.GetPartner()+"/"+p.GetId())
}

// Party returns one of the CDN's nodes as an end of arrows.
func (c *CDN) Party(r role.Role, id string) flow.Party {
	// A deployment has replicas, any of which may take a call. Together they are one function.
	if c.Up == nil && r != role.CDF {
		id = c.clusterOf[id]
	}
	if c.number > 1 { // ids repeat from one CDN to the next
		id = fmt.Sprintf("%s of CDN %d", id, c.number)
	}
	switch r {
	case role.IPTV:
		return IPTV
	case role.Manager:
		return flow.Party{Role: "Manager", ID: id}
	}
	return flow.Party{Role: strings.ToUpper(role.Name(r)), ID: id}
}
