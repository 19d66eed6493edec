package ts

import "slices"

// Tail picks, from the packets that would have followed a break, those that end the PES packets
// before it. On each PID they are the ones up to the next start.
type Tail struct {
	// open are the streams that have not started again, and awaited those among them that soon will.
	open, awaited []uint16
}

// NewTail starts a Tail for a programme's packets, or for those of a TrickWriter if videoOnly is set.
func NewTail(g *TrickProgramme, videoOnly bool) *Tail {
	t := new(Tail)
	for _, track := range g.tracks {
		t.open = append(t.open, track.PID)
		if track.PID == g.videoPID || !videoOnly && !isSparse(track.Codec) && track.Codec != unknown {
			t.awaited = append(t.awaited, track.PID)
		}
	}
	return t
}

// Trim moves the packets that it picks to the front, and returns their size. It reports whether
// pictures or sound may still be unfinished.
func (t *Tail) Trim(packets []byte) (kept int, more bool) {
	var p packet
	for at := 0; at+packetSize <= len(packets); at += packetSize {
		p.parse(0, packets[at:at+packetSize])
		ours := func(pid uint16) bool { return pid == p.pid }
		if p.starts {
			t.open, t.awaited = slices.DeleteFunc(t.open, ours), slices.DeleteFunc(t.awaited, ours)
		} else if len(p.payload) > 0 && slices.Contains(t.open, p.pid) {
			kept += copy(packets[kept:], p.raw)
		}
	}
	return kept, len(t.awaited) > 0
}
