package rtsp

import (
	"encoding/binary"
	"io"
	"math"
)

// An interleaved frame is a mark, a channel, a 16-bit length and a packet (RFC 2326 §10.12).
const (
	frameMark       = '$'
	frameHeaderSize = 4
)

// Channels are the interleaved channels of one RTP stream.
type Channels struct{ RTP, RTCP uint8 }

// Claim reserves the wanted channels or, if either is taken, the lowest free pair. It fails when
// none is left. heard is called for each frame that the client sends on them, and must not wait.
func (c *Conn) Claim(wanted Channels, heard func()) (got Channels, ok bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.channels == nil {
		c.channels = map[uint8]func(){}
		limitUnsent(c.socket)
	}
	got = wanted
	for next := 0; got.RTP == got.RTCP || c.channels[got.RTP] != nil || c.channels[got.RTCP] != nil; next += 2 {
		if next > math.MaxUint8 {
			return Channels{}, false
		}
		got = Channels{uint8(next), uint8(next + 1)}
	}
	c.channels[got.RTP], c.channels[got.RTCP] = heard, heard
	return got, true
}

// Release frees channels that Claim returned.
func (c *Conn) Release(claimed Channels) {
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.channels, claimed.RTP)
	delete(c.channels, claimed.RTCP)
}

// Congested reports whether the write queue is full or the connection is closed. A sender of
// frames must ask before each batch, since that is what bounds the queue.
func (c *Conn) Congested() bool { return c.out.full() }

// QueueFrame copies a packet of under 64 KiB to the write queue. It never waits.
func (c *Conn) QueueFrame(channel uint8, packet []byte) {
	header := [frameHeaderSize]byte{frameMark, channel}
	binary.BigEndian.PutUint16(header[2:], uint16(len(packet)))
	c.out.add(header[:], packet)
}

// Flush starts to write the queued frames. It never waits.
func (c *Conn) Flush() { c.out.flush() }

// readFrame takes a frame on an unclaimed channel in silence: a report may cross a TEARDOWN.
func (c *Conn) readFrame() error {
	header, err := c.in.Peek(frameHeaderSize)
	if err != nil {
		return err
	}
	channel, size := header[1], int(binary.BigEndian.Uint16(header[2:]))
	if c.relay != nil {
		_, err := io.CopyN(c.relay.leg.Load().to, c.in, int64(frameHeaderSize+size))
		return err
	}
	if _, err := c.in.Discard(frameHeaderSize + size); err != nil {
		return err
	}
	c.mu.Lock()
	heard := c.channels[channel]
	c.mu.Unlock()
	if heard != nil {
		heard()
	}
	return nil
}
