package ts

// takeover is how long the leading stream may be silent, by another's stamps, before that one leads.
const takeover = ticksPerSecond

// stampPicker chooses the one stream whose decode times stand in for a missing PCR: the first
// to have any, until it falls silent.
type stampPicker struct {
	eligible [nullPID + 1]bool
	leader   uint16
	// silentSince is the first stamp of another stream since the leader's last, when silent is set.
	silentSince ticks
	silent      bool
}

func (s *stampPicker) follow(g *programme) {
	*s = stampPicker{leader: nullPID}
	for _, t := range g.tracks {
		s.eligible[t.PID] = !isSparse(t.Codec)
	}
}

func (s *stampPicker) pick(p *packet) (r reading, ok bool) {
	if !p.starts || p.scrambled || !s.eligible[p.pid] {
		return r, false
	}
	h, ok := parsePES(p.payload)
	if !ok || !h.hasPTS {
		return r, false
	}
	value := ticks(h.dts) * ticksPerStamp
	if s.leader != nullPID && s.leader != p.pid {
		if !s.silent || value.since(s.silentSince) < -takeover {
			s.silent, s.silentSince = true, value
		}
		if value.since(s.silentSince) <= takeover {
			return r, false
		}
	}
	s.leader, s.silent = p.pid, false
	return reading{packet: p.number, value: value, source: int(p.pid), announced: p.discontinuity}, true
}
