package rtpfilm

import (
	"io"
	"math"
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
	byTrack []*lane // nil for a track that is not sent
	due     time.Duration
}

func newMP4Source(film *index.Film, units *unitReader, media io.ReaderAt, cut Cut) *mp4Source {
	s := &mp4Source{units: units, lanes: make([]lane, len(cut.Streams)), byTrack: make([]*lane, len(film.Tracks))}
	s.samples = sampleReader{media: media, units: units, sent: make([]bool, len(film.Tracks))}
	for i, stream := range cut.Streams {
		l := &s.lanes[i]
		*l = lane{packetiser: &aacPacketiser{sampleRate: stream.ClockRate}, track: uint8(i), earliest: math.MinInt64}
		if stream.Video {
			l.packetiser, l.awaitsKey = newNALPacketiser(&film.Tracks[stream.ID]), cut.Unit > 0
		}
		s.byTrack[stream.ID], s.samples.sent[stream.ID] = l, true
	}
	return s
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
		case s.byTrack[u.Track] != nil && s.byTrack[u.Track].sending:
			// The sample before runs over into this one's time.
			err = s.send(s.byTrack[u.Track], c, u.Time)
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
	l := s.byTrack[u.Track]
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
