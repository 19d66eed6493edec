package rtpfilm

import (
	"errors"
	"io"
	"time"

	"github.com/spancast/spancast/internal/media/index"
	"github.com/spancast/spancast/internal/media/internal/keyframe"
	"github.com/spancast/spancast/internal/pacer"
)

// maxEarlyEnd is how long before the position reaches the end of a cut its last packet may leave.
const maxEarlyEnd = 250 * time.Millisecond

// mp4KeySource sends the key frames of an MP4's main video, for fast forward and rewind.
type mp4KeySource struct {
	plan    keyPlan
	samples sampleReader
	codec   index.Codec
	track   int            // in the cut's Streams, or -1
	blank   *nalPacketiser // the track's, with all its parameter sets still to send

	frame   editedSample
	size    int // of the frame, with the parameter sets put in
	slot    slot
	due     time.Duration
	sending bool
	ended   bool
}

func newMP4KeySource(x *index.Index, indexBytes, media io.ReaderAt, cut Cut) *mp4KeySource {
	video := &x.Film.Tracks[0]
	s := &mp4KeySource{
		plan:    newKeyPlan(x, indexBytes, cut, rateOf(&x.Film, 0)),
		samples: newFrameReader(media),
		codec:   video.Codec,
		track:   mainVideo(cut.Streams),
	}
	if s.track >= 0 {
		s.blank = newNALPacketiser(video)
	}
	return s
}

func (s *mp4KeySource) Fork() pacer.Source {
	f := *s
	f.samples, f.frame = s.samples.fork(s.samples.units), s.frame.fork()
	return &f
}

func (s *mp4KeySource) Fill(c *pacer.Chunk) (err error) {
	if s.track < 0 {
		return errCannotScale
	}
	s.samples.open(c)
	defer s.samples.close()
	for c.HasRoom() && err == nil {
		switch {
		case s.ended:
			return io.EOF
		case s.sending:
			s.due = s.slot.at(s.frame.sent, s.size)
			s.sending, err = s.frame.next(&s.samples, c, s.packet())
		default:
			err = s.begin(c)
		}
	}
	return err
}

func (s *mp4KeySource) packet() pacer.Packet {
	return pacer.Packet{Due: s.due, Shown: s.plan.shown, Track: uint8(s.track)}
}

func (s *mp4KeySource) begin(c *pacer.Chunk) (err error) {
	film := &s.plan.keys.index.Film
	if s.slot, err = s.plan.next(s); errors.Is(err, io.EOF) {
		s.finish(c, s.plan.cut.start(film)+s.plan.cut.reaches(s.plan.cut.stop(film)))
		return nil
	}
	if s.plan.count == 1 {
		s.slot.start = s.plan.cut.start(film) // even if the film does not start with a key frame
	}
	s.sending = err == nil
	return err
}

// finish holds the stream open until the position reaches the end. An end of sequence is the only
// thing that can follow a picture at no cost, and it has the decoder show what it still holds.
func (s *mp4KeySource) finish(c *pacer.Chunk, end time.Duration) {
	if s.ended = true; s.plan.count > 0 && end > s.due+maxEarlyEnd {
		s.due = end
		p := s.packet()
		p.Size, p.Marker = uint16(len(s.blank.endOfSequence)), true
		copy(c.Add(p), s.blank.endOfSequence)
	}
}

func (s *mp4KeySource) cost(size int) int {
	// A frame has a few small units besides those that are cut into fragments.
	const overhead, smallUnits = pacer.HeaderSize + 3, 4
	return size + sizeOf(s.blank.sets) + overhead*(size/(pacer.MaxPayload-3)+len(s.blank.sets)+smallUnits)
}

func (s *mp4KeySource) openKey(k index.Key, number int) (int, error) {
	nals := *s.blank
	nals.rest = keySpan(k)
	for _, sets := range [][][]byte{nil, s.blank.sets} {
		nals.sets = sets
		s.frame, s.size = editedSample{nals: nals, editor: keyframe.NewEditor(s.codec, number), out: s.frame.out[:0]}, k.Size+sizeOf(sets)
		found, err := s.frame.survey(&s.samples)
		if err != nil {
			return 0, err
		}
		if found.Alone && (found.HasSets || sets != nil) {
			return k.Size, nil
		}
	}
	return 0, nil
}

func sizeOf(sets [][]byte) (size int) {
	for _, set := range sets {
		size += len(set)
	}
	return size
}
