package pacer

import "unsafe"

const (
	// batchMessages is the messages in one system call. More would save next to nothing, and
	// would hold the wheel's lock for longer.
	batchMessages = 64
	// messageParts lets a message run over the end of a chunk, or around another track's packets.
	messageParts = 4
	// The kernel's limits on one GSO message: UDP_MAX_SEGMENTS, and the size of a datagram.
	maxSegments     = 64
	maxMessageBytes = 65_507
)

// message is consecutive packets of one track. All but the last have the same size, so that the
// kernel can cut them apart again.
type message struct {
	track                   *track
	parts                   [messageParts][]byte
	used                    int // of parts
	segment, packets, bytes int
}

// join appends a packet if the message can take it.
func (m *message) join(packet []byte) bool {
	if len(packet) > m.segment || m.bytes != m.packets*m.segment ||
		m.packets == maxSegments || m.bytes+len(packet) > maxMessageBytes {
		return false
	}
	switch last := &m.parts[m.used-1]; {
	case adjoins(*last, packet):
		*last = (*last)[:len(*last)+len(packet)]
	case m.used < messageParts:
		m.parts[m.used] = packet
		m.used++
	default:
		return false
	}
	m.packets++
	m.bytes += len(packet)
	return true
}

// adjoins reports whether b follows a in memory. It touches neither, as both are out of the cache.
func adjoins(a, b []byte) bool {
	return cap(a) > len(a) && unsafe.SliceData(a[len(a):cap(a)]) == unsafe.SliceData(b)
}

// batch gathers the messages for one socket.
type batch struct {
	socket   *Socket
	messages []message
	returns  []chunkReturn
	stats    Stats
	call     systemCall
}

type chunkReturn struct {
	chunk *Chunk
	to    chan<- *Chunk
}

func (b *batch) add(socket *Socket, t *track, packet []byte) {
	if t.segmented && t.message < len(b.messages) {
		if m := &b.messages[t.message]; m.track == t && m.join(packet) {
			return
		}
	}
	if socket != b.socket || len(b.messages) == batchMessages {
		b.flush()
		b.socket = socket
	}
	t.message = len(b.messages)
	b.messages = append(b.messages, message{
		track: t, parts: [messageParts][]byte{packet}, used: 1, segment: len(packet), packets: 1, bytes: len(packet),
	})
}

func (b *batch) returnAfterFlush(c *Chunk, to chan<- *Chunk) {
	b.returns = append(b.returns, chunkReturn{c, to})
}

func (b *batch) flush() {
	if len(b.messages) > 0 {
		b.send()
	}
	for _, r := range b.returns {
		r.to <- r.chunk
	}
	// Nothing may be left pointing into the memory of a stream that then closes.
	clear(b.messages)
	clear(b.returns)
	b.messages, b.returns = b.messages[:0], b.returns[:0]
}

func (b *batch) countSent(t *track, packets, bytes int) {
	t.packets += int64(packets)
	t.bytes += int64(bytes)
	b.stats.Packets += uint64(packets)
	b.stats.Bytes += uint64(bytes)
}

// countOne counts a packet that was sent by itself.
func (b *batch) countOne(t *track, packet []byte, err error) {
	if err != nil {
		b.stats.Dropped++
		return
	}
	b.countSent(t, 1, len(packet))
}
