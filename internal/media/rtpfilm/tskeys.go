package rtpfilm

import (
	"github.com/spancast/spancast/internal/media/index"
	"github.com/spancast/spancast/internal/media/internal/keyframe"
	"github.com/spancast/spancast/internal/media/internal/ts"
)

// tsKeys gives the key frames of a TS, for fast forward and rewind.
type tsKeys struct {
	plan       keyPlan
	tablesSize int
}

func newTSKeys(plan keyPlan, programme *ts.TrickProgramme) *tsKeys {
	// A decoder goes by the PTS, which is free to lag the RTP clock, so the first frame need not be rushed.
	plan.waits = true
	return &tsKeys{plan: plan, tablesSize: programme.TablesSize()}
}

func (k *tsKeys) fork() tsPictures {
	f := *k
	return &f
}

func (k *tsKeys) next(v *tsVideo) (tsPicture, error) {
	o := tsKeyOpener{video: v, tablesSize: k.tablesSize}
	s, err := k.plan.next(&o)
	p := o.picture
	p.slot, p.pts, p.dts = s, k.plan.shown+decodeMargin, k.plan.shown+decodeMargin
	return p, err
}

type tsKeyOpener struct {
	video      *tsVideo
	tablesSize int
	picture    tsPicture
}

// packets allows one for what editing adds. The index does not say how many of those in a frame's
// stretch of the file are of other PIDs, so it counts them too.
func (o *tsKeyOpener) packets(size int) int {
	return (size+sizeOf(o.video.sets)+int(o.video.stride)-1)/int(o.video.stride) + 1
}

func (o *tsKeyOpener) cost(size int) int { return o.packets(size)*tsPacketCost + o.tablesSize }

func (o *tsKeyOpener) openKey(k index.Key, number int) (int, error) {
	frame := keySpan(k)
	found, sets, err := o.video.survey(frame)
	if err != nil || !found.Alone {
		return 0, err
	}
	if found.Fields {
		if frame.end, err = o.secondFieldEnd(frame); err != nil {
			return 0, err
		}
	}
	o.picture = tsPicture{
		source: pesReader{rest: frame}, edit: keyframe.NewStream(o.video.codec, number, sets), packets: o.packets(frame.size()), key: true,
	}
	return frame.size(), nil
}

// secondFieldEnd returns the end of the PES packet after a key frame's, since each field may have
// its own. If that turns out to be another frame, editing leaves it out.
func (o *tsKeyOpener) secondFieldEnd(frame span) (int64, error) {
	end, err := o.video.fileEnd()
	if err != nil {
		return 0, err
	}
	end = min(end, frame.start+index.MaxUnitSize)
	first, err := o.video.measure(span{frame.start, end})
	if err != nil {
		return 0, err
	}
	second, err := o.video.measure(span{first.next, end})
	if !second.readable {
		return frame.end, err
	}
	return max(second.end, frame.end), nil
}
