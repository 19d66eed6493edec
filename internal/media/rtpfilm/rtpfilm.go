// Package rtpfilm turns an indexed film into RTP payloads for the pacer, and describes it as SDP.
// It reads the original file as it goes, and holds no more of it than one chunk.
package rtpfilm

import (
	"io"
	"math"
	"time"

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

// Cut is the part of a film to send.
type Cut struct {
	// Streams are some of the film's, each at most once. A packet's Track is a position here.
	Streams []Stream
	// Unit is where to start, as Index.Seek gives it.
	Unit int64
	// End is the viewer's position at which to stop, if HasEnd is set. A few frames shown later
	// may be sent, since earlier ones are decoded from them.
	End    time.Duration
	HasEnd bool
}

// Open returns the packets of a cut. Their times are on the axis of index.Unit. It reads nothing.
func Open(x *index.Index, indexBytes, media io.ReaderAt, cut Cut) pacer.Source {
	units := &unitReader{index: x, bytes: indexBytes, next: cut.Unit, end: math.MaxInt64}
	if cut.HasEnd {
		units.end = x.Film.Start + cut.End
	}
	if x.Film.Container == index.TS {
		return newTSSource(&x.Film, units, media, cut)
	}
	return newMP4Source(&x.Film, units, media, cut)
}
