package rtpfilm

import (
	"io"
	"math"

	"github.com/spancast/spancast/internal/media/index"
	"github.com/spancast/spancast/internal/media/internal/keyframe"
	"github.com/spancast/spancast/internal/media/internal/ts"
)

// maxSetsSearch is how much of a film's first key frame is searched for parameter sets.
const maxSetsSearch = 16 << 10

// tsVideo reads the pictures of a TS.
type tsVideo struct {
	file   sampleReader
	index  *index.Index
	bytes  io.ReaderAt
	stride int64
	codec  index.Codec
	// sets are the film's first parameter sets. They are looked for when a frame has none.
	sets     [][]byte
	searched bool
	// end is that of the last packet, once it has been needed.
	end int64
}

func newTSVideo(x *index.Index, indexBytes, media io.ReaderAt) tsVideo {
	v := tsVideo{file: newFrameReader(media), index: x, bytes: indexBytes, stride: int64(x.Film.PacketStride)}
	for _, t := range x.Film.Tracks {
		if t.Video {
			v.codec, v.sets, v.searched = t.Codec, t.ParameterSets, len(t.ParameterSets) > 0
			break
		}
	}
	return v
}

// pesReader reads what a stretch of the file has of the PID that it starts with.
type pesReader struct {
	ts.TrickReader
	rest span
}

func (r *pesReader) done() bool { return r.rest.size() < tsPacketSize }

// read takes one packet. The part is valid until the next read.
func (v *tsVideo) read(r *pesReader) (ts.TrickPart, error) {
	raw, err := v.file.read(r.rest, tsPacketSize)
	if err != nil {
		return ts.TrickPart{}, err
	}
	r.rest.start += v.stride
	return r.Feed(raw), nil
}

// fileEnd returns the offset after the film's last packet.
func (v *tsVideo) fileEnd() (int64, error) {
	if v.end == 0 {
		var last [1]index.Unit
		if _, err := v.index.ReadUnits(v.bytes, v.index.Len()-1, last[:]); err != nil {
			return 0, err
		}
		v.end = spanOf(&last[0]).end
	}
	return v.end, nil
}

// pes is a PES packet that has been measured.
type pes struct {
	span
	packets  int // of its own PID
	header   ts.TrickHeader
	readable bool
	// next is where the PID's next starts, or else where the search ended.
	next int64
}

// measure reads the PES packet that a stretch of the file starts with.
func (v *tsVideo) measure(within span) (pes, error) {
	p := pes{span: span{within.start, within.start}, next: within.end}
	for r := (pesReader{rest: within}); !r.done(); {
		at := r.rest.start
		part, err := v.read(&r)
		switch {
		case err != nil:
			return pes{}, err
		case part.Starts && p.packets > 0:
			p.next = at
			return p, nil
		case part.Ours:
			p.end, p.packets, p.header, p.readable = at+tsPacketSize, p.packets+1, r.Header, r.Readable
		}
	}
	return p, nil
}

// survey finds what a key frame is like, and which parameter sets must be put into it.
func (v *tsVideo) survey(frame span) (found keyframe.Finding, sets [][]byte, err error) {
	if found, err = v.surveyWith(frame, nil); err != nil || found.HasSets || !found.Settled {
		return found, nil, err
	}
	if err := v.findSets(); err != nil {
		return found, nil, err
	}
	found, err = v.surveyWith(frame, v.sets)
	return found, v.sets, err
}

func (v *tsVideo) surveyWith(frame span, sets [][]byte) (keyframe.Finding, error) {
	stream := keyframe.NewStream(v.codec, 0, sets)
	var out []byte
	for r := (pesReader{rest: frame}); !r.done() && !stream.Finding().Settled; {
		part, err := v.read(&r)
		if err != nil {
			return keyframe.Finding{}, err
		}
		if r.Readable && !keyframe.Knows(v.codec) { // the muxer's word must do
			return keyframe.Finding{Settled: true, HasSets: true, Alone: true}, nil
		}
		out = stream.Write(out[:0], part.Body)
	}
	if !stream.Finding().Settled {
		stream.Close(out[:0])
	}
	return stream.Finding(), nil
}

func (v *tsVideo) findSets() error {
	if v.searched {
		return nil
	}
	keys := keyReader{index: v.index, bytes: v.bytes, from: math.MinInt64}
	first, err := keys.find(func(index.Key) bool { return true })
	if err != nil {
		return err
	}
	var head []byte
	for r := (pesReader{rest: keySpan(first)}); !r.done() && len(head) < maxSetsSearch; {
		part, err := v.read(&r)
		if err != nil {
			return err
		}
		head = append(head, part.Body...)
	}
	v.sets, v.searched = keyframe.Sets(v.codec, head), true
	return nil
}
