package ts

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/spancast/spancast/internal/media/index"
	"github.com/spancast/spancast/internal/media/internal/source"
)

// Sample is a frame as an MP4 holds it. Data lasts until the next is read.
type Sample struct {
	Time, Shown time.Duration
	Data        []byte
}

// FrameReader takes the frames of one track out of a transport stream.
type FrameReader struct {
	track  *index.Track
	stride int
	window *source.Window
	visit  func(Sample) error

	gatherer gatherer
	joiner   pictureJoiner
	parse    func([]byte) (soundHeader, bool)
	data     []byte

	// Of the run that is being read:
	run  index.Run
	read int
	// for video, the stamp of the last picture, and its time by that stamp and in truth, counted
	// from the first picture's showing;
	stamp, stamped, last ticks
	// for sound, the bytes still to be passed over and the samples so far.
	skip    int
	samples int64
}

var errRunRead = errors.New("no more frames are wanted")

// NewFrameReader returns a reader that hands frames to visit. It reads nothing from byte end on.
func NewFrameReader(media io.ReaderAt, end int64, film *index.Film, track int, visit func(Sample) error) *FrameReader {
	r := &FrameReader{track: &film.Tracks[track], stride: film.PacketStride, visit: visit}
	r.window = source.NewFile(context.Background(), media, end).Window(windowSize)
	r.joiner, r.parse = pictureJoiner{codec: r.track.Codec, emit: r.takePicture}, soundParser(r.track.Codec)
	return r
}

// Read visits the first run.Frames frames of run.
func (r *FrameReader) Read(run index.Run) error {
	r.run, r.read, r.skip, r.samples = run, 0, run.Skip, 0
	r.data, r.joiner.unit.data = r.data[:0], r.joiner.unit.data[:0]
	r.gatherer = gatherer{video: true, emit: r.joiner.feed, data: r.gatherer.data}
	if r.parse != nil {
		r.gatherer.video, r.gatherer.emit = false, r.takeSound
	}
	switch err := r.walk(); {
	case errors.Is(err, errRunRead):
		return nil
	case err != nil:
		return err
	}
	return r.mismatch()
}

func (r *FrameReader) mismatch() error {
	return fmt.Errorf("the film has %d frames from byte %d on, where its index has %d", r.read, r.run.From, r.run.Frames)
}

func (r *FrameReader) walk() error {
	layout := Layout{First: r.run.From, Stride: r.stride}
	packets := packetReader{window: r.window, layout: layout, count: max(layout.count(r.run.To), 0)}
	for packets.next() {
		if p := &packets.packet; p.pid == r.run.PID {
			if err := r.gatherer.feed(p, layout.offset(p.number)); err != nil {
				return err
			}
		}
	}
	if packets.err != nil {
		return packets.err
	}
	if err := r.gatherer.flush(); err != nil {
		return err
	}
	return r.joiner.flush()
}

func (r *FrameReader) give(s Sample) error {
	if err := r.visit(s); err != nil {
		return err
	}
	if r.read++; r.read == r.run.Frames {
		return errRunRead
	}
	return nil
}

func (r *FrameReader) takePicture(u *accessUnit) error {
	if r.read == 0 {
		r.stamped, r.last = -u.lag, ticks((r.run.Time-r.run.Shown).Microseconds())*(ticksPerSecond/1e6)
	} else {
		r.stamped += u.dts.since(r.stamp)
		r.last = decodeTime(r.stamped, r.last)
	}
	r.stamp, r.data = u.dts, r.data[:0]
	for unit, role := range u.nalUnits(r.track.Codec) {
		if role > source.PPS || r.track.InBand {
			r.data = append(be.AppendUint32(r.data, uint32(len(unit))), unit...)
		}
	}
	return r.give(Sample{Time: r.run.Shown + r.last.duration(), Shown: r.run.Shown + (r.stamped + u.lag).duration(), Data: r.data})
}

func (r *FrameReader) takeSound(p *pesPacket) error {
	skipped := min(r.skip, len(p.payload))
	r.data, r.skip = append(r.data, p.payload[skipped:]...), r.skip-skipped
	rest := r.data
	for len(rest) >= soundHeaderSize {
		h, ok := r.parse(rest)
		if !ok {
			return r.mismatch()
		}
		if h.size > len(rest) {
			break
		}
		at := r.run.Time + sampleTime(r.samples, h.rate).duration()
		if err := r.give(Sample{Time: at, Shown: at, Data: rest[h.framing:h.size]}); err != nil {
			return err
		}
		rest, r.samples = rest[h.size:], r.samples+int64(h.samples)
	}
	r.data = append(r.data[:0], rest...)
	return nil
}
