// Package ts indexes MPEG transport streams (ISO/IEC 13818-1), whatever their codecs.
//
// The file is read once. A guide follows its tables, a clock times its packets and a keyFinder
// marks its key frames; a cutter makes units from what those two report. Beside them a
// demuxer puts the frames together, and notes the runs from which a FrameReader gets them again.
package ts

import (
	"fmt"

	"github.com/spancast/spancast/internal/media/index"
	"github.com/spancast/spancast/internal/media/internal/source"
)

// Index sends sink units that together hold every packet of file, and describes the film.
func Index(file *source.File, layout Layout, sink source.Sink) (index.Film, error) {
	first, err := findProgramme(file, layout)
	if err != nil {
		return index.Film{}, err
	}
	s := newScanner(sink, layout, first.programme)
	r := newPacketReader(file, layout)
	for r.next() {
		if err := s.feed(&r.packet); err != nil {
			return index.Film{}, err
		}
	}
	if r.err != nil {
		return index.Film{}, r.err
	}
	if err := s.finish(r.count); err != nil {
		return index.Film{}, err
	}
	length := s.cutter.timed().time
	return index.Film{
		Container:    index.TS,
		Duration:     length,
		BitRate:      source.BitRate(r.count*packetSize, length),
		Tracks:       s.demuxer.tracks,
		PacketStride: layout.Stride,
		Tables:       first.tables,
		Notes:        append(layoutNotes(layout, file.Size()), s.notes(first)...),
	}, nil
}

// findProgramme looks ahead for the tables, since a recording starts with packets that need them.
func findProgramme(file *source.File, layout Layout) (*guide, error) {
	g := newGuide()
	r := newPacketReader(file, layout)
	for r.read < maxWait && r.next() {
		if g.feed(&r.packet) {
			return g, nil
		}
	}
	if r.err != nil {
		return nil, r.err
	}
	missing := "PMT that lists a stream"
	if g.lastPAT == nil {
		missing = "PAT"
	}
	return nil, source.Refuse("The transport stream has no %s in its first %d packets.", missing, r.read)
}

func layoutNotes(layout Layout, size int64) (notes []string) {
	// prefix belongs to each packet, and comes before its sync byte.
	var prefix int64
	if layout.Stride == timedStride {
		prefix = timedStride - packetSize
	}
	if junk := layout.First - prefix; junk > 0 {
		notes = append(notes, fmt.Sprintf("The %d bytes before the first packet are left out.", junk))
	}
	if partial := size - (layout.offset(layout.count(size)) - prefix); partial > 0 {
		notes = append(notes, fmt.Sprintf("The last packet is incomplete, and its %d bytes are left out.", partial))
	}
	return notes
}
