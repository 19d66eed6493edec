package rtpfilm

import (
	"encoding/binary"
	"time"

	"github.com/spancast/spancast/internal/media/index"
	"github.com/spancast/spancast/internal/pacer"
)

// In mode AAC-hbr a payload starts with the length of its AU headers in bits, and for each frame a
// header of a 13-bit size and a 3-bit index (RFC 3640 §3.3.6).
const (
	aacFieldSize = 2
	aacIndexBits = 3
	aacMaxFrame  = 1<<(8*aacFieldSize-aacIndexBits) - 1
)

const (
	// aacJoined is the most frames in a packet, 85 ms at 48 kHz. Sent one by one, the sound would
	// cost the kernel as much as the pictures, which leave in batches.
	aacJoined = 4
	// aacSamples is how far apart clients take the frames of one packet to be.
	aacSamples = 1024
)

// aacPacketiser sends a few frames a packet, or a large one in fragments (RFC 3640 §3.2.3.1).
type aacPacketiser struct {
	sampleRate int
	unit       *index.Unit
	rest       span
	// gone counts the frames to come that have left with an earlier one.
	gone int
}

func (a *aacPacketiser) begin(_ *sampleReader, u *index.Unit) (bool, error) {
	if a.gone > 0 {
		a.gone--
		return false, nil
	}
	a.unit, a.rest = u, spanOf(u)
	return u.Size <= aacMaxFrame, nil
}

func (a *aacPacketiser) offset() int64 { return a.rest.start }

func (a *aacPacketiser) fork(sample *index.Unit) packetiser {
	f := *a
	f.unit = sample
	return &f
}

func (a *aacPacketiser) next(r *sampleReader, c *pacer.Chunk, p pacer.Packet) (bool, error) {
	data, err := r.read(a.rest, min(a.rest.size(), pacer.MaxPayload-2*aacFieldSize))
	if err != nil {
		return false, err
	}
	a.rest.start += int64(len(data))
	frames, size := append(make([][]byte, 0, aacJoined), data), 2*aacFieldSize+len(data)
	if len(data) == a.unit.Size {
		frames, size = a.join(r, frames, size)
	}
	a.gone, p.Size, p.Marker = len(frames)-1, uint16(size), a.rest.size() == 0

	payload := binary.BigEndian.AppendUint16(c.Add(p)[:0], uint16(8*aacFieldSize*len(frames)))
	payload = binary.BigEndian.AppendUint16(payload, uint16(a.unit.Size<<aacIndexBits))
	for _, frame := range frames[1:] {
		payload = binary.BigEndian.AppendUint16(payload, uint16(len(frame)<<aacIndexBits))
	}
	for _, frame := range frames {
		payload = append(payload, frame...)
	}
	return !p.Marker, nil
}

// join adds the frames that follow without a gap, fit in the packet, and have been read already.
func (a *aacPacketiser) join(r *sampleReader, frames [][]byte, size int) ([][]byte, int) {
	sample := time.Second / time.Duration(a.sampleRate)
	for i := 0; i < len(r.units.ahead) && len(frames) < aacJoined; i++ {
		u := &r.units.ahead[i]
		if u.Track != a.unit.Track {
			continue
		}
		implied := a.unit.Shown + time.Duration(len(frames))*aacSamples*time.Second/time.Duration(a.sampleRate)
		frame := r.find(u.Offset, u.Size)
		if frame == nil || u.Time >= r.units.end || (u.Shown-implied).Abs() > sample || size+aacFieldSize+u.Size > pacer.MaxPayload {
			break
		}
		frames, size = append(frames, frame), size+aacFieldSize+u.Size
	}
	return frames, size
}
