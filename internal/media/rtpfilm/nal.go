package rtpfilm

import (
	"github.com/spancast/spancast/internal/media/index"
	"github.com/spancast/spancast/internal/pacer"
)

// nalPacketiser sends each NAL unit of H.264 or H.265 as one packet, or in fragments. It holds only
// its place in the sample, so a frame may be far larger than a chunk.
type nalPacketiser struct {
	*nalSyntax
	lengthSize int
	// sets are the parameter sets still to be sent. They go into the first sample, for clients
	// that do not pass those of the SDP on, or that lose them when they flush for a seek.
	sets [][]byte
	// splices is set until the end of the first sample, if that is H.265 and follows another cut.
	splices bool

	rest span // of the sample
	// The NAL unit in hand is set, or else the next size bytes of rest.
	set        []byte
	header     [2]byte
	size, sent int
}

func newNALPacketiser(t *index.Track) *nalPacketiser {
	n := &nalPacketiser{nalSyntax: syntaxOf(t.Codec), lengthSize: t.NALLengthSize}
	for _, set := range t.ParameterSets {
		if n.canSend(set) {
			n.sets = append(n.sets, set)
		}
	}
	return n
}

func (n *nalPacketiser) offset() int64 { return n.rest.start }

func (n *nalPacketiser) fork(*index.Unit) packetiser {
	f := *n
	return &f
}

func (n *nalPacketiser) begin(r *sampleReader, sample *index.Unit) (bool, error) {
	n.rest = spanOf(sample)
	return n.advance(r)
}

// advance takes the next NAL unit in hand. A length that runs past the sample ends the sample.
func (n *nalPacketiser) advance(r *sampleReader) (found bool, err error) {
	for n.rest.size() >= n.lengthSize+n.headerSize {
		b, err := r.read(n.rest, n.lengthSize+n.headerSize)
		if err != nil {
			return false, err
		}
		var size int64
		for _, digit := range b[:n.lengthSize] {
			size = size<<8 | int64(digit)
		}
		header := b[n.lengthSize:]
		switch {
		case size > int64(n.rest.size()-n.lengthSize):
			return false, nil
		case size < int64(n.headerSize) || !n.canSend(header):
			n.rest.start += int64(n.lengthSize) + size
			continue
		case len(n.sets) > 0 && n.typeOf(header[0]) != n.delimiter: // a delimiter must stay first
			n.set, n.sets = n.sets[0], n.sets[1:]
			header, n.size = n.set, len(n.set)
		default:
			n.rest.start += int64(n.lengthSize)
			n.set, n.size = nil, int(size)
		}
		copy(n.header[:], header)
		n.sent = 0
		return true, nil
	}
	return false, nil
}

func (n *nalPacketiser) next(r *sampleReader, c *pacer.Chunk, p pacer.Packet) (more bool, err error) {
	first, prefix, skip := n.sent == 0, 0, 0
	if n.size > pacer.MaxPayload {
		prefix = n.headerSize + 1
		if first {
			skip = n.headerSize // the prefix stands for the unit's own header
		}
	}
	data, err := n.take(r, min(n.size-n.sent, pacer.MaxPayload-prefix+skip))
	if err != nil {
		return false, err
	}
	last := n.sent == n.size
	p.Size, p.StartsRun = uint16(prefix+len(data)-skip), first && !last
	payload := c.Add(p)
	copy(payload[prefix:], data[skip:])
	if n.splices && first {
		n.splice(payload, prefix-skip)
	}
	if prefix > 0 {
		n.putFragmentHeader(payload, n.header[:], first, last)
	}
	if !last {
		return true, nil
	}
	more, err = n.advance(r)
	packets := c.Packets()
	packets[len(packets)-1].Marker = !more
	n.splices = n.splices && more
	return more, err
}

// splice turns a slice of a CRA picture into one of a BLA picture, from which a decoder counts
// pictures afresh (ITU-T H.265 §8.3.1). The unit starts at an offset in its first payload.
func (n *nalPacketiser) splice(payload []byte, at int) {
	const noOutputOfPriorPictures = 0x40
	if n.typeOf(n.header[0]) == h265CRA && n.size > n.headerSize {
		n.header[0] = n.header[0]&^(n.typeMask<<n.typeShift) | h265BLA<<n.typeShift
		payload[at] = n.header[0]
		payload[at+n.headerSize] &^= noOutputOfPriorPictures
	}
}

func (n *nalPacketiser) take(r *sampleReader, size int) (data []byte, err error) {
	if n.set != nil {
		data = n.set[n.sent:][:size]
	} else if data, err = r.read(n.rest, size); err == nil {
		n.rest.start += int64(size)
	}
	n.sent += len(data)
	return data, err
}
