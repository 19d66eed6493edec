package ts

import (
	"encoding/binary"

	"github.com/spancast/spancast/internal/media/internal/source"
)

var be = binary.BigEndian

const (
	packetSize = 188
	syncByte   = 0x47

	patPID = 0
	// firstStreamPID follows the PIDs that MPEG and DVB keep for tables.
	firstStreamPID = 0x20
	nullPID        = 0x1fff
)

// packet is a transport packet (ISO/IEC 13818-1 §2.4.3.2). Its slices last until the next is read.
type packet struct {
	number  int64
	raw     []byte
	payload []byte
	pid     uint16

	starts, scrambled           bool
	discontinuity, randomAccess bool
	hasPCR                      bool
	pcr                         ticks
}

// parse reads raw. A packet that is marked as damaged, or cannot be right, reads as a null packet:
// it is still sent, but nothing is learnt from it.
func (p *packet) parse(number int64, raw []byte) {
	*p = packet{number: number, raw: raw, pid: nullPID}
	damaged, hasField, hasPayload := raw[1]&0x80 != 0, raw[3]&0x20 != 0, raw[3]&0x10 != 0
	rest := raw[4:]
	if damaged || hasField && int(rest[0]) >= len(rest) {
		return
	}
	if hasField {
		p.parseField(rest[1 : 1+rest[0]])
		rest = rest[1+rest[0]:]
	}
	p.pid, p.scrambled = be.Uint16(raw[1:])&0x1fff, raw[3]&0xc0 != 0
	if hasPayload {
		p.payload, p.starts = rest, raw[1]&0x40 != 0 && len(rest) > 0
	}
}

func (p *packet) parseField(field []byte) {
	if len(field) == 0 {
		return
	}
	p.discontinuity, p.randomAccess = field[0]&0x80 != 0, field[0]&0x40 != 0
	if p.hasPCR = field[0]&0x10 != 0 && len(field) >= 7; p.hasPCR {
		base := ticks(be.Uint32(field[1:]))<<1 | ticks(field[5]>>7)
		p.pcr = base*ticksPerStamp + ticks(be.Uint16(field[5:])&0x1ff)
	}
}

// packetReader reads the packets of a file in order, in the manner of bufio.Scanner.
type packetReader struct {
	window      *source.Window
	layout      Layout
	read, count int64
	packet      packet
	err         error
}

func newPacketReader(file *source.File, layout Layout) *packetReader {
	return &packetReader{window: file.Window(windowSize), layout: layout, count: layout.count(file.Size())}
}

func (r *packetReader) next() bool {
	if r.read == r.count {
		return false
	}
	offset := r.layout.offset(r.read)
	raw, err := r.window.At(offset, packetSize)
	if err == nil && raw[0] != syncByte {
		err = source.Refuse("The transport stream loses sync at byte %d.", offset)
	}
	if r.err = err; err != nil {
		return false
	}
	r.packet.parse(r.read, raw)
	r.read++
	return true
}

// pesHeader is the start of a PES packet (ISO/IEC 13818-1 §2.4.3.6).
type pesHeader struct {
	size      int
	scrambled bool
	hasPTS    bool
	pts, dts  int64 // dts equals pts when the header has none
}

// parsePES returns false when b does not start with a whole header.
func parsePES(b []byte) (h pesHeader, ok bool) {
	if len(b) < 9 || be.Uint32(b)>>8 != 1 || b[6]&0xc0 != 0x80 || len(b) < 9+int(b[8]) {
		return h, false
	}
	h = pesHeader{size: 9 + int(b[8]), scrambled: b[6]&0x30 != 0, hasPTS: b[7]&0x80 != 0 && b[8] >= 5}
	if h.hasPTS {
		h.pts = stamp(b[9:])
		h.dts = h.pts
	}
	if b[7]&0xc0 == 0xc0 && b[8] >= 10 {
		h.dts = stamp(b[14:])
	}
	return h, true
}

func stamp(b []byte) int64 {
	return int64(b[0]>>1&7)<<30 | int64(be.Uint16(b[1:])>>1)<<15 | int64(be.Uint16(b[3:])>>1)
}
