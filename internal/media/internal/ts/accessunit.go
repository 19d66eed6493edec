package ts

import (
	"bytes"
	"iter"

	"github.com/spancast/spancast/internal/media/index"
	"github.com/spancast/spancast/internal/media/internal/source"
)

// nalLengthSize is the size of the length that replaces a start code in an MP4 sample.
const nalLengthSize = 4

// accessUnit is a coded picture of H.264 or H.265, as a byte stream (ITU-T H.264 annex B).
type accessUnit struct {
	data     []byte
	key      bool
	dts      ticks
	lag      ticks // from decoding to showing
	from, to int64
}

// nalUnits yields the NAL units that a sample can have, each with its role.
func (u *accessUnit) nalUnits(codec index.Codec) iter.Seq2[[]byte, source.NALRole] {
	return func(yield func([]byte, source.NALRole) bool) {
		for unit := range bytes.SplitSeq(u.data, startCode) {
			if unit = bytes.TrimRight(unit, "\x00"); len(unit) == 0 {
				continue
			}
			if role := source.RoleOf(codec, unit[0]); role != source.Framing && !yield(unit, role) {
				return
			}
		}
	}
}

// pictureJoiner makes access units of PES packets. One starts at the first start code after each
// time stamp, which keeps two fields together if they share a stamp.
type pictureJoiner struct {
	codec index.Codec
	emit  func(*accessUnit) error
	unit  accessUnit // open when it has data
}

func (j *pictureJoiner) feed(p *pesPacket) error {
	start := -1
	if p.hasPTS {
		start = bytes.Index(p.payload, startCode)
	}
	if start < 0 {
		j.extend(p.payload, p.to)
		return nil
	}
	j.extend(bytes.TrimRight(p.payload[:start], "\x00"), p.to)
	if err := j.flush(); err != nil {
		return err
	}
	u := &j.unit
	if len(u.data) == 0 {
		u.from = p.from
	}
	u.data, u.to = append(u.data, p.payload[start:]...), p.to
	u.dts = ticks(p.dts) * ticksPerStamp
	if u.lag = (ticks(p.pts) * ticksPerStamp).since(u.dts); u.lag < 0 || u.lag > longestGap {
		u.lag = 0
	}
	return nil
}

func (j *pictureJoiner) extend(data []byte, to int64) {
	if u := &j.unit; len(u.data) > 0 && len(data) > 0 && len(u.data)+len(data) <= maxPicture {
		u.data, u.to = append(u.data, data...), to
	}
}

// flush ends the open unit. Headers that have no picture yet are kept for the one that follows.
func (j *pictureJoiner) flush() (err error) {
	u := &j.unit
	var first picture
	v := first.judge(j.codec, u.data, true)
	if v == undecided && len(u.data) <= maxPictureHeader {
		return nil
	}
	if u.key = v == keyFrame; v != undecided {
		err = j.emit(u)
	}
	u.data = u.data[:0]
	return err
}
