package rtpfilm

import (
	"errors"
	"io"
	"slices"
	"time"

	"github.com/spancast/spancast/internal/media/index"
	"github.com/spancast/spancast/internal/media/internal/keyframe"
	"github.com/spancast/spancast/internal/media/internal/ts"
	"github.com/spancast/spancast/internal/pacer"
)

const (
	// ETSI TR 101 290 allows 40 ms between PCRs, and 500 ms between tables.
	clockInterval  = 36 * time.Millisecond
	tablesInterval = 12 * clockInterval
	// maxEarly is how far ahead of its time a packet may leave to share a payload. A receiver
	// that locks to the PCR sees that as jitter.
	maxEarly = 40 * time.Millisecond
	// decodeMargin is the time from a picture's last byte to its DTS.
	decodeMargin = 100 * time.Millisecond
	// tsPacketCost is a packet's size with its share of an RTP header.
	tsPacketCost = tsPacketSize + (pacer.HeaderSize+tsPerRTP-1)/tsPerRTP
)

// tsPicture is a picture on its way into a trick stream.
type tsPicture struct {
	source pesReader
	edit   keyframe.Stream
	slot   slot
	// packets is about how many it will fill.
	packets  int
	pts, dts time.Duration
	key      bool
}

// tsPictures chooses the pictures of a trick stream, whose slots do not overlap.
type tsPictures interface {
	// next returns io.EOF after the last.
	next(v *tsVideo) (tsPicture, error)
	fork() tsPictures
}

// tsTrickSource makes a new transport stream of some pictures of a film. Its PCR is the time at
// which a packet is due, so no break or wrap of the film's own clock shows in it.
type tsTrickSource struct {
	video    tsVideo
	pictures tsPictures // nil after the last
	writer   ts.TrickWriter

	picture tsPicture
	sending bool
	headed  bool   // the picture's PES header has been put in pes
	pes     []byte // edited, and not yet in a packet
	written int    // packets of the picture

	queue []byte // packets that are due at now
	now   time.Duration
	// When the latest PCR and tables were due.
	clock, tables time.Duration
	end           time.Duration
}

func newTSTrickSource(x *index.Index, indexBytes, media io.ReaderAt, cut Cut) *tsTrickSource {
	film := &x.Film
	programme, start := trickProgramme(film), cut.start(film)
	if programme == nil {
		return new(tsTrickSource)
	}
	s := &tsTrickSource{
		video: newTSVideo(x, indexBytes, media), writer: ts.TrickWriter{Programme: programme},
		now: start, clock: start, tables: start, end: start + cut.reaches(cut.stop(film)),
	}
	s.queue = s.writer.Open(nil, start, cut.Follows)
	// Each PCR is taken to cost an RTP header, as it does when little else is sent.
	overhead := (tsPacketSize+pacer.HeaderSize)/clockInterval.Seconds() + float64(programme.TablesSize())/tablesInterval.Seconds()
	if r := rateOf(film, rate(overhead)); cut.keysOnly() {
		s.pictures = newTSKeys(newKeyPlan(x, indexBytes, cut, r), programme)
	} else {
		s.pictures = &tsSlow{keys: newKeyReader(x, indexBytes, cut), cut: cut, rate: r, free: start}
	}
	return s
}

func (s *tsTrickSource) Fork() pacer.Source {
	f := *s
	f.video.file, f.picture.edit = s.video.file.fork(s.video.file.units), s.picture.edit.Clone()
	f.pes, f.queue = append([]byte(nil), s.pes...), append([]byte(nil), s.queue...)
	if s.pictures != nil {
		f.pictures = s.pictures.fork()
	}
	return &f
}

func (s *tsTrickSource) Fill(c *pacer.Chunk) (err error) {
	if s.writer.Programme == nil {
		return errCannotScale
	}
	s.video.file.open(c)
	defer s.video.file.close()
	for c.HasRoom() && err == nil {
		err = s.addPayload(c)
	}
	return err
}

// addPayload gathers its packets in the chunk's free memory, where Add will find them.
func (s *tsTrickSource) addPayload(c *pacer.Chunk) (err error) {
	payload := c.Free()[pacer.HeaderSize:][:tsPayload]
	var p pacer.Packet
	for p.Size < tsPayload && err == nil {
		if len(s.queue) == 0 {
			err = s.produce()
			continue
		}
		if p.Size == 0 {
			p.Due, p.Shown = s.now, s.now
		} else if s.now >= p.Due+maxEarly {
			break
		}
		n := copy(payload[p.Size:], s.queue)
		s.queue, p.Size = slices.Delete(s.queue, 0, n), p.Size+uint16(n)
	}
	if p.Size > 0 {
		c.Add(p)
	}
	return err
}

// produce takes the next step, which may queue some packets.
func (s *tsTrickSource) produce() error {
	if !s.sending && s.pictures != nil {
		return s.begin()
	}
	due := s.end
	if s.sending {
		due = s.picture.slot.at(s.written, s.picture.packets)
	}
	switch {
	case s.clock+clockInterval <= due:
		s.clock += clockInterval
		if s.now = s.clock; s.now >= s.tables+tablesInterval {
			s.queueTables()
		}
		s.queue = s.writer.Clock(s.queue, s.now)
		return nil
	case s.sending:
		s.now = due
		return s.queueVideo()
	}
	return io.EOF
}

func (s *tsTrickSource) begin() (err error) {
	if s.picture, err = s.pictures.next(&s.video); errors.Is(err, io.EOF) {
		s.pictures = nil
		return nil
	}
	// The clock runs on until the last picture has been shown.
	s.sending, s.headed, s.written, s.end = err == nil, false, 0, max(s.end, s.picture.pts+clockInterval)
	return err
}

func (s *tsTrickSource) queueTables() { s.queue, s.tables = s.writer.Tables(s.queue), s.now }

func (s *tsTrickSource) queueVideo() error {
	p := &s.picture
	for len(s.pes) < ts.TrickPayload && !p.source.done() {
		part, err := s.video.read(&p.source)
		if err != nil {
			return err
		}
		if p.source.Readable && !s.headed {
			s.pes, s.headed = p.source.Header.Append(s.pes, p.pts, p.dts), true
		}
		if s.pes = p.edit.Write(s.pes, part.Body); p.source.done() {
			s.pes = p.edit.Close(s.pes)
		}
	}
	if s.sending = len(s.pes) > 0; !s.sending {
		return nil
	}
	if s.written == 0 && p.key && s.tables != s.now {
		s.queueTables()
	}
	var taken int
	s.queue, taken = s.writer.Video(s.queue, s.pes, s.written == 0, p.key)
	s.pes, s.written = slices.Delete(s.pes, 0, taken), s.written+1
	s.sending = len(s.pes) > 0 || !p.source.done()
	return nil
}
