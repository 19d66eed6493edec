package rtpfilm

import (
	"encoding/binary"

	"github.com/spancast/spancast/internal/pacer"
)

// In mode AAC-hbr a payload starts with the length of its AU headers in bits, and one header of
// a 13-bit size and a 3-bit index (RFC 3640 §3.3.6).
const (
	aacPrefixSize = 4
	aacHeaderBits = 16
	aacIndexBits  = 3
	aacMaxFrame   = 1<<(aacHeaderBits-aacIndexBits) - 1
)

// aacPacketiser sends one frame a packet, or a large one in fragments (RFC 3640 §3.2.3.1).
type aacPacketiser struct {
	size int
	rest span
}

func (a *aacPacketiser) begin(_ *sampleReader, sample span) (bool, error) {
	a.size, a.rest = sample.size(), sample
	return a.size <= aacMaxFrame, nil
}

func (a *aacPacketiser) offset() int64 { return a.rest.start }

func (a *aacPacketiser) next(r *sampleReader, c *pacer.Chunk, p pacer.Packet) (bool, error) {
	data, err := r.read(a.rest, min(a.rest.size(), pacer.MaxPayload-aacPrefixSize))
	if err != nil {
		return false, err
	}
	a.rest.start += int64(len(data))
	p.Size, p.Marker = uint16(aacPrefixSize+len(data)), a.rest.size() == 0
	payload := c.Add(p)
	binary.BigEndian.PutUint16(payload, aacHeaderBits)
	binary.BigEndian.PutUint16(payload[2:], uint16(a.size<<aacIndexBits))
	copy(payload[aacPrefixSize:], data)
	return !p.Marker, nil
}
