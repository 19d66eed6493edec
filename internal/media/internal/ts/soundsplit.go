package ts

import "slices"

// soundFrame is a frame of sound, and where it was found.
type soundFrame struct {
	soundHeader
	// stamp is set, with stamped, for the first frame that starts in a PES packet with a time stamp.
	stamp   ticks
	stamped bool
	// follows is set when no byte was passed over since the frame before.
	follows  bool
	from, to int64
	skip     int
}

// soundPiece is the place of a PES packet's payload in a soundSplitter's data.
type soundPiece struct {
	start   int // negative once its first bytes are gone
	from    int64
	stamp   ticks
	stamped bool
}

// soundSplitter finds the frames of a sound stream, which need not respect its PES packets.
type soundSplitter struct {
	parse func([]byte) (soundHeader, bool)
	emit  func(soundFrame) error

	data    []byte
	pieces  []soundPiece
	follows bool
}

func (s *soundSplitter) feed(p *pesPacket) error {
	seam := len(s.data)
	s.pieces = append(s.pieces, soundPiece{start: seam, from: p.from, stamp: ticks(p.pts) * ticksPerStamp, stamped: p.hasPTS})
	s.data = append(s.data, p.payload...)
	at := 0
	for len(s.data)-at >= soundHeaderSize {
		h, ok := s.parse(s.data[at:])
		end := at + h.size
		if ok && end > len(s.data) {
			break
		}
		// A header may be chance, and a frame that crosses packets may have been cut short.
		if ok && (!s.follows || at < seam) && len(s.data)-end >= soundHeaderSize {
			_, ok = s.parse(s.data[end:])
		}
		if !ok {
			at, s.follows = at+1, false
			continue
		}
		piece := s.pieceAt(at)
		f := soundFrame{h, piece.stamp, piece.stamped, s.follows, piece.from, p.to, at - piece.start}
		if err := s.emit(f); err != nil {
			return err
		}
		at, s.follows, piece.stamped = end, true, false
	}
	s.drop(at)
	return nil
}

// pieceAt returns the piece that holds the byte at, and forgets those before it.
func (s *soundSplitter) pieceAt(at int) *soundPiece {
	passed := 0
	for passed+1 < len(s.pieces) && s.pieces[passed+1].start <= at {
		passed++
	}
	s.pieces = slices.Delete(s.pieces, 0, passed)
	return &s.pieces[0]
}

func (s *soundSplitter) drop(n int) {
	s.pieceAt(n)
	s.data = slices.Delete(s.data, 0, n)
	for i := range s.pieces {
		s.pieces[i].start -= n
	}
}

// reset forgets a frame that was begun.
func (s *soundSplitter) reset() { s.data, s.pieces, s.follows = s.data[:0], s.pieces[:0], false }
