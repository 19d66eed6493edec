package rtpfilm

import (
	"github.com/spancast/spancast/internal/media/index"
	"github.com/spancast/spancast/internal/media/internal/ts"
	"github.com/spancast/spancast/internal/pacer"
)

// MarksFrames reports whether a film's frames end at RTP markers. The payloads of a TS run across
// its PES packets, and those of its streams overlap, so there is no payload at which all have ended.
func MarksFrames(film *index.Film) bool { return film.Container != index.TS }

// Trimmer returns what pacer.Stream.Abandon needs to end a cut on whole frames.
func (c Cut) Trimmer(film *index.Film) pacer.Trimmer {
	if MarksFrames(film) {
		return nil
	}
	if programme := ts.ReadTrickProgramme(film.Tables); programme != nil {
		return ts.NewTail(programme, c.scale() != 1)
	}
	return new(ts.Tail)
}
