package membership

import (
	"context"

	"google.golang.org/grpc/credentials"

	"github.com/spancast/spancast/internal/rpc"
	nodev1 "github.com/spancast/spancast/pkg/api/node/v1"
)

// HealthName is the name under which a node, and no other at its address, answers health checks.
func HealthName(id string) string { return "node/" + id }

type whereabouts struct {
	memberKey
	address string
}

func whereaboutsOf(m *nodev1.Member) whereabouts { return whereabouts{keyOf(m), m.GetPeerAddress()} }

type pulse struct {
	rpc.Pulse
	of   *nodev1.Member
	stop context.CancelFunc
}

// Down reports whether a member is known to be dead, frozen or cut off. It starts to check the member.
func (d *Dialer) Down(m *nodev1.Member) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	sign := d.pulseOf(m).Sign()
	return sign == rpc.Absent || sign == rpc.Silent
}

// heard reports whether another node is being checked, and answers.
func (d *Dialer) heard(m *nodev1.Member) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	p := d.pulses[whereaboutsOf(m)]
	return p != nil && p.Sign() == rpc.Answers && m.GetId() != d.Self
}

// pulseOf starts to check a member, unless that is under way. It needs d.mu.
func (d *Dialer) pulseOf(m *nodev1.Member) *pulse {
	if p := d.pulses[whereaboutsOf(m)]; p != nil {
		return p
	}
	ctx, stop := context.WithCancel(context.Background())
	p := &pulse{of: m, stop: stop, Pulse: rpc.Pulse{
		Address: m.GetPeerAddress(), Service: HealthName(m.GetId()), Credentials: credentials.NewTLS(d.Identity.Client(m.GetRole())),
		Sockets: &d.sockets, Silence: d.Silence,
	}}
	p.Changed = func() {
		if p.Sign() == rpc.Silent {
			d.view.mirror.Log.Warn("a node has fallen silent", "peer", m.GetId())
		}
		if d.refresh(); p.Sign() != rpc.Answers {
			d.view.dropUnlisted(m)
		}
	}
	if d.pulses[whereaboutsOf(m)] = p; !d.closed {
		d.beating.Go(func() { p.Run(ctx) })
	}
	return p
}

// tendPulses stops checking those that have left, and checks all that etcd does not vouch for. It needs d.mu.
func (d *Dialer) tendPulses() {
	now := d.view.Now()
	for at, p := range d.pulses {
		// A new run at the old address is not to be judged by the last one's silence.
		if m := now.members[at.memberKey]; m.GetPeerAddress() != at.address || !SameRun(m, p.of) {
			p.stop()
			delete(d.pulses, at)
		}
	}
	for _, m := range now.members {
		if !now.Listed(m) {
			d.pulseOf(m)
		}
	}
}
