package rtpfilm

import (
	"io"
	"math"
	"slices"
	"time"

	"github.com/spancast/spancast/internal/media/index"
	"github.com/spancast/spancast/internal/pacer"
)

// maxSpread bounds the time that one frame takes to send. A still that lasts for seconds must
// not arrive after the client's buffer has given up on it.
const maxSpread = 200 * time.Millisecond

// packetiser cuts the samples of one track into payloads.
type packetiser interface {
	// begin starts on a sample, and reports whether it has anything to send.
	begin(r *sampleReader, sample *index.Unit) (bool, error)
	// next adds one packet, and reports whether the sample has more.
	next(r *sampleReader, c *pacer.Chunk, p pacer.Packet) (bool, error)
	// offset is how far into the file the sample has been sent.
	offset() int64
	// fork returns a copy that goes on with a copy of the sample.
	fork(sample *index.Unit) packetiser
}

// lane is a track that is being sent.
type lane struct {
	packetiser
	track   uint8
	unit    index.Unit
	sending bool
	due     time.Duration // of the next packet, while sending

	// After a seek a track waits for its key frame, and then leaves out the frames shown before
	// that one, which in an open GOP refer to pictures that were never sent.
	awaitsKey bool
	earliest  time.Duration
}

// mp4Source merges its lanes packet by packet, so that sound does not wait behind a large picture.
type mp4Source struct {
	units   *unitReader
	samples sampleReader
	lanes   []lane
	laneOf  []uint8 // by track, for those that are sent
	due     time.Duration
}

func newMP4Source(film *index.Film, units *unitReader, media io.ReaderAt, cut Cut) *mp4Source {
	s := &mp4Source{units: units, laneOf: make([]uint8, len(film.Tracks))}
	s.samples = sampleReader{media: media, units: units, sent: make([]bool, len(film.Tracks))}
	for i, stream := range cut.Streams {
		if !stream.Video && cut.scale() != 1 {
			continue
		}
		l := lane{packetiser: &aacPacketiser{sampleRate: stream.ClockRate}, track: uint8(i), earliest: math.MinInt64}
		if stream.Video {
			nals := newNALPacketiser(&film.Tracks[stream.ID])
			nals.splices = cut.Follows && film.Tracks[stream.ID].Codec == index.H265
			l.packetiser, l.awaitsKey = nals, cut.Unit > 0
		}
		s.laneOf[stream.ID], s.samples.sent[stream.ID] = uint8(len(s.lanes)), true
		s.lanes = append(s.lanes, l)
	}
	return s
}

func (s *mp4Source) Fork() pacer.Source {
	f := &mp4Source{units: s.units.fork(), lanes: slices.Clone(s.lanes), laneOf: s.laneOf, due: s.due}
	f.samples = s.samples.fork(f.units)
	for i := range f.lanes {
		l := &f.lanes[i]
		l.packetiser = l.fork(&l.unit)
	}
	return f
}

// lane returns nil for a track that is not sent.
func (s *mp4Source) lane(track int) *lane {
	if !s.samples.sent[track] {
		return nil
	}
	return &s.lanes[s.laneOf[track]]
}

func (s *mp4Source) Fill(c *pacer.Chunk) error {
	s.samples.open(c)
	defer s.samples.close()
	for c.HasRoom() {
		l := s.firstDue()
		u, err := s.units.peek()
		switch {
		case err != nil && l == nil:
			return err
		case err != nil || l != nil && l.due < u.Time:
			err = s.send(l, c, l.due)
		case s.lane(u.Track) != nil && s.lane(u.Track).sending:
			// The sample before runs over into this one's time.
			err = s.send(s.lane(u.Track), c, u.Time)
		default:
			s.units.take()
			err = s.begin(*u)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (s *mp4Source) firstDue() *lane {
	var first *lane
	for i := range s.lanes {
		if l := &s.lanes[i]; l.sending && (first == nil || l.due < first.due) {
			first = l
		}
	}
	return first
}

func (s *mp4Source) begin(u index.Unit) (err error) {
	l := s.lane(u.Track)
	if l == nil || l.awaitsKey && !u.Key || u.Shown < l.earliest {
		return nil
	}
	if l.awaitsKey {
		l.awaitsKey, l.earliest = false, u.Shown
	}
	l.unit, l.due = u, u.Time
	l.sending, err = l.begin(&s.samples, &l.unit)
	return err
}

func (s *mp4Source) send(l *lane, c *pacer.Chunk, due time.Duration) (err error) {
	u := &l.unit
	s.due = max(s.due, due)
	l.sending, err = l.next(&s.samples, c, pacer.Packet{Due: s.due, Shown: u.Shown, Track: l.track})
	l.due = spread(u.Time, min(u.Duration, maxSpread), int(l.offset()-u.Offset), u.Size)
	return err
}
