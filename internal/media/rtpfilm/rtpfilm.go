// Package rtpfilm turns an indexed film into RTP payloads for the pacer, and describes it as SDP.
// It reads the original file as it goes, and holds no more of it than one chunk.
package rtpfilm

import (
	"io"

	"github.com/spancast/spancast/internal/media/index"
	"github.com/spancast/spancast/internal/pacer"
)

const (
	payloadMP2T = 33 // RFC 3551 §6
	// The dynamic payload types. Each stream is an RTP session of its own, so they may repeat.
	payloadVideo = 96
	payloadAudio = 97
	videoClock   = 90_000
)

// Stream is one RTP stream of a film: all of a TS, or a track of an MP4.
type Stream struct {
	// ID is the number in the stream's control URL. In an MP4 it is the position in Film.Tracks.
	ID          int
	PayloadType uint8
	ClockRate   int
	Video       bool
}

// Streams lists what a client can set up.
func Streams(film *index.Film) []Stream {
	if film.Container == index.TS {
		return []Stream{{PayloadType: payloadMP2T, ClockRate: videoClock, Video: true}}
	}
	var streams []Stream
	for id, t := range film.Tracks {
		switch {
		case syntaxOf(t.Codec) != nil && t.NALLengthSize >= 1 && t.NALLengthSize <= 4:
			streams = append(streams, Stream{ID: id, PayloadType: payloadVideo, ClockRate: videoClock, Video: true})
		case t.Codec == index.AAC && t.SampleRate > 0:
			streams = append(streams, Stream{ID: id, PayloadType: payloadAudio, ClockRate: t.SampleRate})
		}
	}
	return streams
}

// Source is what Open returns.
type Source interface {
	pacer.Source
	// Fork, called between two Fills, returns a Source that goes on to fill empty chunks exactly as
	// this one will. The two share only the readers given to Open, and may run at once. A fork
	// takes a few hundred bytes until it is filled.
	Fork() pacer.Source
}

// Open returns the packets of a cut, as a Source. It reads nothing. At Scale 1 their times are on
// the axis of index.Unit. Any other Scale needs CanScale, and leaves that axis at the cut's From.
func Open(x *index.Index, indexBytes, media io.ReaderAt, cut Cut) pacer.Source {
	switch isTS := x.Film.Container == index.TS; {
	case isTS && cut.scale() == 1:
		return newTSSource(&x.Film, newUnitReader(x, indexBytes, cut), media, cut)
	case isTS:
		return newTSTrickSource(x, indexBytes, media, cut)
	case cut.keysOnly():
		return newMP4KeySource(x, indexBytes, media, cut)
	default:
		return newMP4Source(&x.Film, newUnitReader(x, indexBytes, cut), media, cut)
	}
}
