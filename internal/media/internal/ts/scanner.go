package ts

import (
	"fmt"

	"github.com/spancast/spancast/internal/media/index"
	"github.com/spancast/spancast/internal/media/internal/source"
)

// cutEvery is the number of packets between two runs of the cutter.
const cutEvery = 256

// scanner hands each packet to the parts that learn from it.
type scanner struct {
	guide  *guide
	stamps stampPicker
	clock  *clock
	keys   keyFinder
	cutter *cutter

	demuxer *demuxer

	// tableRun is the first of the table packets that lead up to the next packet, or that packet.
	tableRun int64
	// announced is set from a discontinuity_indicator to the PCR that it is about.
	announced bool
	// changedAt is the offset of the first PMT that changed the streams, or zero.
	changedAt int64
	scrambled bool
}

func newScanner(sink source.Sink, layout Layout, first programme) *scanner {
	s := &scanner{guide: newGuide(), cutter: newCutter(sink, layout), demuxer: newDemuxer(sink, layout, first.tracks)}
	s.guide.programme = first
	s.clock = newClock(s.cutter.addPoint)
	s.keys.emit = s.cutter.addMark
	s.follow()
	return s
}

func (s *scanner) follow() {
	s.stamps.follow(&s.guide.programme)
	s.keys.follow(s.guide.programme.video(), s.tableRun)
}

func (s *scanner) feed(p *packet) error {
	if s.guide.feed(p) {
		if s.follow(); s.changedAt == 0 {
			s.changedAt = s.cutter.layout.offset(p.number)
		}
		if err := s.demuxer.follow(s.guide.programme.tracks); err != nil {
			return err
		}
	}
	if err := s.demuxer.feed(p); err != nil {
		return err
	}
	if p.pid == s.guide.programme.pcrPID && p.pid != nullPID {
		if s.announced = s.announced || p.discontinuity; p.hasPCR {
			s.clock.pcr(reading{packet: p.number, value: p.pcr, source: fromPCR, announced: s.announced})
			s.announced = false
		}
	}
	if r, ok := s.stamps.pick(p); ok {
		s.clock.stamp(r)
	}
	s.keys.feed(p, s.tableRun)
	s.scrambled = s.scrambled || p.scrambled && s.stamps.eligible[p.pid]

	next := p.number + 1
	isTable := (p.pid < firstStreamPID || s.guide.isPMT[p.pid]) && p.pid != s.keys.video.PID
	if !isTable || next-s.tableRun > maxTableRun {
		s.tableRun = next
	}
	if next%cutEvery != 0 {
		return nil
	}
	if err := s.clock.keepUp(next); err != nil {
		return err
	}
	return s.cutter.cut(s.keys.settled(s.tableRun), false)
}

func (s *scanner) finish(packets int64) error {
	s.keys.close()
	if err := s.clock.coast(packets); err != nil {
		return err
	}
	if err := s.demuxer.finish(); err != nil {
		return err
	}
	return s.cutter.cut(packets, true)
}

func (s *scanner) notes(first *guide) (notes []string) {
	if n := len(first.listed); n > 1 {
		notes = append(notes, fmt.Sprintf("All %d programmes are sent, but the tracks, pace and start points are those of programme %d.", n, first.programme.number))
	}
	if n := len(first.programme.tracks); n > index.MaxTracks {
		notes = append(notes, fmt.Sprintf("All %d streams are sent, but only the first %d are listed.", n, index.MaxTracks))
	}
	if s.changedAt > 0 {
		notes = append(notes, fmt.Sprintf("The streams change at byte %d, and the tracks listed are those from before.", s.changedAt))
	}
	if s.scrambled {
		notes = append(notes, "The streams are scrambled, and are sent as they are.")
	}
	return notes
}
