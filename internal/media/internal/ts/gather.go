package ts

import "bytes"

// pesPacket is a whole PES packet. Its payload lasts until the next packet is fed.
type pesPacket struct {
	pesHeader
	payload []byte
	// from and to enclose its transport packets in the file.
	from, to int64
}

// gatherer puts together the PES packets of one PID. What it makes of a packet depends on nothing
// before that packet's start, so a reader can start at any of them.
type gatherer struct {
	video bool
	emit  func(*pesPacket) error

	open      bool
	data      []byte
	pes       pesPacket
	previous  [packetSize]byte
	scrambled int // the PES packets that were dropped for it
}

// feed takes a packet of the PID, which is at offset in the file.
func (g *gatherer) feed(p *packet, offset int64) error {
	// A packet may be sent twice (ISO/IEC 13818-1 §2.4.3.3), and then differs in its PCR at most.
	if len(p.payload) == 0 || bytes.Equal(p.raw[:4], g.previous[:4]) && bytes.HasSuffix(g.previous[:], p.payload) {
		return nil
	}
	copy(g.previous[:], p.raw)
	if p.starts {
		if err := g.flush(); err != nil {
			return err
		}
		g.open, g.data, g.pes.from = true, g.data[:0], offset
	}
	if g.open && p.scrambled {
		g.open = false
		g.scrambled++
	}
	if !g.open {
		return nil
	}
	g.data, g.pes.to = append(g.data, p.payload...), offset+packetSize
	if size := g.size(); len(g.data) >= size {
		g.data = g.data[:size]
		return g.flush()
	}
	return nil
}

// size returns where the open packet ends at the latest. The length that video states is not
// believed, since some muxers let it overflow.
func (g *gatherer) size() int {
	const lengthEnd = 6
	switch {
	case g.video:
		return maxPicture
	case len(g.data) < lengthEnd || be.Uint16(g.data[4:]) == 0:
		return maxSoundPES
	}
	return lengthEnd + int(be.Uint16(g.data[4:]))
}

// flush ends the open packet.
func (g *gatherer) flush() error {
	if !g.open {
		return nil
	}
	g.open = false
	h, ok := parsePES(g.data)
	if h.scrambled {
		g.scrambled++
	}
	if !ok || h.scrambled || h.size == len(g.data) {
		return nil
	}
	g.pes.pesHeader, g.pes.payload = h, g.data[h.size:]
	return g.emit(&g.pes)
}
