package rtpfilm

import (
	"slices"

	"github.com/spancast/spancast/internal/media/internal/keyframe"
	"github.com/spancast/spancast/internal/pacer"
)

// editedSample is a nalPacketiser for a key frame that is edited on its way. A unit's size is then
// known only at its end, so it reads a little more than a payload ahead.
type editedSample struct {
	nals   nalPacketiser
	editor keyframe.Editor
	// out is the header of the unit in hand, and then what has been edited and not yet sent.
	out        []byte
	fragmented bool
	// sent counts the bytes of units that have left.
	sent int
}

func (e *editedSample) fork() editedSample {
	f := *e
	f.editor, f.out = e.editor.Clone(), append([]byte(nil), e.out...)
	return f
}

// survey reads as far as the first slice, and leaves e as it is.
func (e *editedSample) survey(r *sampleReader) (_ keyframe.Finding, err error) {
	trial := e.fork()
	for found := true; found && !trial.editor.Finding().Settled; trial.out = trial.out[:0] {
		found, err = trial.read(r, pacer.MaxPayload)
	}
	return trial.editor.Finding(), err
}

func (e *editedSample) unitRead() bool { return e.nals.sent == e.nals.size }

// read edits up to size more bytes of the unit in hand, or else of the next. It reports false at
// the end of the sample.
func (e *editedSample) read(r *sampleReader, size int) (bool, error) {
	if e.unitRead() {
		if found, err := e.nals.advance(r); !found {
			return false, err
		}
	}
	data, err := e.nals.take(r, min(e.nals.size-e.nals.sent, size, pacer.MaxPayload))
	if err != nil {
		return false, err
	}
	if e.out = e.editor.Write(e.out, data); e.unitRead() {
		e.out = e.editor.EndUnit(e.out)
	}
	return true, nil
}

// pull reads until out has size bytes, or the end of a unit. It reads little more than that,
// since a fork must copy what is held.
func (e *editedSample) pull(r *sampleReader, size int) (found bool, err error) {
	const leastStep = 64
	for len(e.out) == 0 || len(e.out) < size && !e.unitRead() {
		if found, err = e.read(r, max(size-len(e.out), leastStep)); !found {
			return false, err
		}
	}
	return true, nil
}

// next adds one packet, and reports whether the sample has more.
func (e *editedSample) next(r *sampleReader, c *pacer.Chunk, p pacer.Packet) (more bool, err error) {
	if found, err := e.pull(r, pacer.MaxPayload+1); !found {
		return false, err
	}
	if e.fragmented || len(e.out) > pacer.MaxPayload {
		e.fragment(c, p)
	} else {
		p.Size = uint16(len(e.out))
		e.sent += copy(c.Add(p), e.out)
	}
	if e.fragmented {
		return true, nil
	}
	e.out = e.out[:0]
	more, err = e.pull(r, 1)
	packets := c.Packets()
	packets[len(packets)-1].Marker = !more
	return more, err
}

func (e *editedSample) fragment(c *pacer.Chunk, p pacer.Packet) {
	header := e.nals.headerSize
	size := min(len(e.out)+1, pacer.MaxPayload)
	first, last := !e.fragmented, size == len(e.out)+1
	p.Size, p.StartsRun = uint16(size), first
	payload := c.Add(p)
	e.nals.putFragmentHeader(payload, e.out, first, last)
	n := copy(payload[header+1:], e.out[header:])
	e.out, e.fragmented, e.sent = slices.Delete(e.out, header, header+n), !last, e.sent+n
}
