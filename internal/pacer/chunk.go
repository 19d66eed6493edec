package pacer

import (
	"context"
	"time"
)

const (
	// HeaderSize is the size of the RTP header that the pacer writes before each payload.
	HeaderSize = 12
	// MaxPayload lets a packet cross a 1500-byte link under IPv6 and UDP, with 40 bytes to spare
	// for a tunnel, PPPoE or a retransmission header.
	MaxPayload = 1400
	// ChunkSize is the room in a chunk, for headers and payloads.
	ChunkSize = 64 << 10
	// maxChunkPackets bounds the descriptions of a chunk of tiny packets.
	maxChunkPackets = 256
)

// Source is a supply of timed packets.
type Source interface {
	// Fill adds the next packets to an empty chunk. It may wait for them, and need not fill the
	// chunk. An error ends the stream after the packets already added; io.EOF is the normal end.
	Fill(c *Chunk) error
}

// Forker is a Source whose packets can be made again, so that none need be kept for repairs.
type Forker interface {
	Source
	// Fork returns an independent source of the chunks that are to come. It is a Forker too.
	Fork() Source
}

// Opener makes a Source whose waiting ends with ctx.
type Opener func(ctx context.Context) Source

// Packet describes one RTP packet. Its times are on an axis of the Source's choice.
type Packet struct {
	// Due is when to send it. It must not fall from packet to packet.
	Due time.Duration
	// Shown is the instant that its RTP timestamp stands for.
	Shown time.Duration
	// Size is that of the payload, from 1 to MaxPayload.
	Size uint16
	// Track is a position in StreamConfig.Tracks.
	Track  uint8
	Marker bool
	// StartsRun marks the first of several packets of one size. A burst that is half full ends
	// before it, so that the kernel gets the run in fewer pieces.
	StartsRun bool

	offset uint16
}

// Chunk holds packets back to back, each behind the room for its header. Neighbours of one track
// and one size go to the kernel as a single piece.
type Chunk struct {
	memory  []byte
	block   block
	used    int
	packets []Packet
	err     error // set on a source's last chunk
}

// NewChunk returns an empty chunk, for reading a Source without a Stream.
func NewChunk() *Chunk { return &Chunk{memory: make([]byte, ChunkSize)} }

// Reset empties the chunk.
func (c *Chunk) Reset() { c.used, c.packets, c.err = 0, c.packets[:0], nil }

// HasRoom reports whether a packet of any size can be added.
func (c *Chunk) HasRoom() bool {
	return len(c.Free()) >= HeaderSize+MaxPayload && len(c.packets) < maxChunkPackets
}

// Free returns the memory that later packets will take. Add writes none of it, so a Source may
// read a file into it and then move each payload to its place.
func (c *Chunk) Free() []byte { return c.memory[c.used:] }

// Add appends a packet, which must fit in Free, and returns its payload for the caller to write.
func (c *Chunk) Add(p Packet) []byte {
	p.offset = uint16(c.used)
	c.used += HeaderSize + int(p.Size)
	c.packets = append(c.packets, p)
	return c.Payload(p)
}

// Packets returns what was added since the chunk was empty.
func (c *Chunk) Packets() []Packet { return c.packets }

// Payload returns the payload of one of Packets.
func (c *Chunk) Payload(p Packet) []byte { return p.in(c.memory)[HeaderSize:] }

// closeUp moves the payloads together, for a stream that sends no headers. Each header's room then
// overlaps the payload before it, and must not be written.
func (c *Chunk) closeUp() {
	offset := 0
	for i := range c.packets {
		p := &c.packets[i]
		payload := c.Payload(*p)
		p.offset = uint16(offset)
		offset += copy(c.Payload(*p), payload)
	}
}

// in returns the packet, with its header, from the memory of its chunk.
func (p *Packet) in(memory []byte) []byte {
	return memory[p.offset : int(p.offset)+HeaderSize+int(p.Size)]
}
