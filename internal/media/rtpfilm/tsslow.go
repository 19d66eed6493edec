package rtpfilm

import (
	"errors"
	"io"
	"time"

	"github.com/spancast/spancast/internal/media/index"
	"github.com/spancast/spancast/internal/media/internal/keyframe"
	"github.com/spancast/spancast/internal/media/internal/ts"
)

const (
	// slowLead is how long a picture may take to send, so that a large one need not raise the bit rate.
	slowLead = 700 * time.Millisecond
	// maxSkew is how far the decode times of a TS can drift from the times of its bytes.
	maxSkew = time.Second
	// maxReorder is how far back a PTS can step, in video whose DTS was left out.
	maxReorder = 400 * time.Millisecond
	// usualStep stands in for the length of a frame until one has been seen.
	usualStep = 40 * time.Millisecond
)

// tsSlow gives every picture of a TS, for slow motion. Each is sent shortly before it is decoded.
// Stretching the film's own packet times would have it wait in the decoder for up to a minute.
type tsSlow struct {
	keys keyReader
	cut  Cut
	rate rate

	// rest runs from the next PES packet to the next key frame, or else to the end of the file.
	rest span
	// following is the position of that key frame, or of the film's end.
	following time.Duration
	// lost is set until a key frame has been sent, and again by a picture that cannot be read.
	started, lost bool

	// The latest header that had a time, the position at which it is decoded, and the step to it.
	last           ts.TrickHeader
	position, step time.Duration
	// Pictures shown before earliest refer to some that were never sent.
	earliest time.Duration
	// delay is how long the first picture waits to be shown, and free when the next may start to leave.
	delay, free time.Duration
}

func (s *tsSlow) fork() tsPictures {
	f := *s
	return &f
}

func (s *tsSlow) next(v *tsVideo) (tsPicture, error) {
	for {
		key, position := s.rest.size() < tsPacketSize, s.following
		if key {
			var err error
			if position, err = s.nextKey(v); err != nil {
				return tsPicture{}, err
			}
		}
		found, err := v.measure(s.rest)
		if err != nil {
			return tsPicture{}, err
		}
		if s.rest.start = found.next; !found.readable {
			s.lost, s.rest.start = true, s.rest.end
			continue
		}
		if !s.started {
			s.delay = s.firstDelay(v, &found.header)
		}
		entry := s.lost || !s.started
		if found.header.Timed() {
			s.advance(&found.header, position, key)
		}
		shown := s.position + max(s.last.Delay(), 0)
		if entry {
			s.started, s.lost, s.earliest = true, false, shown
		}
		if s.cut.HasEnd && s.position >= s.cut.End {
			return tsPicture{}, io.EOF
		}
		if shown >= s.earliest {
			return s.picture(v, &found, shown, key, entry)
		}
	}
}

// nextKey moves to the next key frame, and returns its position. Its PID is followed from there on.
func (s *tsSlow) nextKey(v *tsVideo) (time.Duration, error) {
	k, err := s.keys.find(func(index.Key) bool { return true })
	if err != nil {
		return 0, err
	}
	ahead := s.keys
	following, err := ahead.find(func(index.Key) bool { return true })
	s.rest, s.following = span{k.Offset, following.Offset}, s.keys.position(following)
	if errors.Is(err, io.EOF) {
		s.following = v.index.Film.Duration
		s.rest.end, err = v.fileEnd()
	}
	return s.keys.position(k), err
}

// firstDelay returns how long before it is shown the first picture is to be decoded. It takes the
// turn of the last picture that is left out after it, or ffmpeg would take the gap for a break.
// An error is left for next to meet.
func (s *tsSlow) firstDelay(v *tsVideo, first *ts.TrickHeader) time.Duration {
	delay := first.Delay()
	for rest := s.rest; ; {
		p, err := v.measure(rest)
		step := p.header.Since(first)
		if err != nil || !p.readable || !p.header.Timed() || step <= 0 || step+p.header.Delay() >= first.Delay() {
			return min(max(delay, 0), maxSkew)
		}
		delay, rest.start = first.Delay()-step, p.next
	}
}

// advance moves on by the step between time stamps, unless that is a break. near is the position
// that the index gives to the picture if it is a key frame, and otherwise to the next that is.
func (s *tsSlow) advance(h *ts.TrickHeader, near time.Duration, key bool) {
	switch step := h.Since(&s.last); {
	case !s.started:
		s.position, s.step = s.cut.From-max(h.Delay(), 0), usualStep
	case step > 0 && (step <= maxSkew || s.position+step <= near+maxSkew):
		s.position, s.step = s.position+step, min(step, maxSkew)
	case step < 0 && step > -maxReorder && !key && h.Delay() == 0 && s.last.Delay() == 0:
		s.position += step
	case key && near > s.position+maxSkew:
		s.position = near
	default:
		s.position += s.step
	}
	s.last = *h
}

// timeOf does not stretch the first picture's delay, which would keep it waiting for seconds.
func (s *tsSlow) timeOf(film *index.Film, position time.Duration) time.Duration {
	return s.cut.start(film) + s.delay + min(max(position-s.cut.From, -s.delay), 0) + s.cut.reaches(position)
}

func (s *tsSlow) picture(v *tsVideo, found *pes, shown time.Duration, key, entry bool) (tsPicture, error) {
	p := tsPicture{source: pesReader{rest: found.span}, packets: found.packets + 1, key: key}
	if entry {
		finding, sets, err := v.survey(found.span)
		if err != nil {
			return p, err
		}
		// The pictures after a BLA picture decode as they are. Those after a new H.264 IDR picture would not.
		if s.cut.Follows && v.codec == index.H265 && finding.Alone {
			p.edit = keyframe.NewStream(v.codec, 0, sets)
		} else if sets != nil {
			p.edit = keyframe.WithSets(v.codec, sets)
		}
	}
	ready := s.timeOf(&v.index.Film, s.position)
	p.slot.start = max(ready, s.free)
	s.free = max(min(p.slot.start+s.rate.timeFor(p.packets*tsPacketCost), ready+slowLead), p.slot.start)
	p.slot.length = s.free - p.slot.start
	p.dts = ready + slowLead + decodeMargin
	p.pts = s.timeOf(&v.index.Film, shown) + slowLead + decodeMargin
	return p, nil
}
