package ts

import (
	"math"
	"slices"
	"sort"
	"time"

	"github.com/spancast/spancast/internal/media/index"
	"github.com/spancast/spancast/internal/media/internal/source"
)

const (
	// usualUnit is the time that a unit covers.
	usualUnit = 50 * time.Millisecond
	// longestUnit is how far a unit stretches to reach a key frame, so as not to leave a sliver.
	longestUnit = 75 * time.Millisecond

	never = time.Duration(math.MaxInt64)
)

// cutter divides the packets into units. It runs a little behind the reader, because a packet's
// time is known only at the next clock reading, and a key frame's size only at its end.
type cutter struct {
	sink   source.Sink
	layout Layout

	points []point // from the last at or before next
	marks  []mark  // from next on
	next   int64   // the first packet that is in no unit yet
	// nextPoint is when a start point is due that is not a key frame.
	nextPoint time.Duration
}

func newCutter(sink source.Sink, layout Layout) *cutter {
	return &cutter{sink: sink, layout: layout, points: []point{{}}, nextPoint: maxKeyWait}
}

func (c *cutter) addPoint(p point) {
	if p.packet > c.timed().packet {
		c.points = append(c.points, p)
	}
}

func (c *cutter) addMark(m mark) {
	// Of two marks at one place, the later knows better.
	if n := len(c.marks); n > 0 && c.marks[n-1].cut == m.cut {
		c.marks = c.marks[:n-1]
	}
	c.marks = append(c.marks, m)
}

// timed returns the last point that is known.
func (c *cutter) timed() point { return c.points[len(c.points)-1] }

// pointBefore returns the place in c.points of the last point at or before packet.
func (c *cutter) pointBefore(packet int64) int {
	return sort.Search(len(c.points), func(i int) bool { return c.points[i].packet > packet }) - 1
}

func (c *cutter) timeOf(packet int64) time.Duration {
	i := c.pointBefore(packet)
	from := c.points[i]
	if from.packet == packet {
		return from.time
	}
	to := c.points[i+1]
	passed := scale(int64(to.time-from.time), packet-from.packet, to.packet-from.packet)
	return from.time + time.Duration(passed).Truncate(time.Microsecond)
}

// cut makes what units it can of the packets before settled. At the end of the file it makes all.
func (c *cutter) cut(settled int64, atEnd bool) error {
	settled = min(settled, c.timed().packet)
	marks := c.marks
	for c.next < settled {
		var opening *mark
		rest := marks
		if len(rest) > 0 && rest[0].cut == c.next {
			opening, rest = &rest[0], rest[1:]
		}
		limit, firm := settled, atEnd
		if len(rest) > 0 && rest[0].cut <= settled {
			limit, firm = rest[0].cut, true
		}
		end, ok := c.unitEnd(limit, firm)
		if !ok {
			break
		}
		if err := c.add(end, opening); err != nil {
			return err
		}
		marks = rest
	}
	c.marks = slices.Delete(c.marks, 0, len(c.marks)-len(marks))
	c.points = slices.Delete(c.points, 0, c.pointBefore(c.next))
	return nil
}

// unitEnd returns the packet after the next unit, which cannot pass limit. A limit that is not
// firm is only the edge of what is known, and may leave the answer open.
func (c *cutter) unitEnd(limit int64, firm bool) (end int64, ok bool) {
	start := c.timeOf(c.next)
	most := int64((maxUnitSize-packetSize)/c.layout.Stride + 1)
	if limit-c.next <= most && c.timeOf(limit)-start <= longestUnit {
		return limit, firm
	}
	packets := sort.Search(int(min(limit-c.next, most)), func(n int) bool {
		return c.timeOf(c.next+int64(n)+1)-start > usualUnit
	})
	return c.next + int64(max(packets, 1)), true
}

func (c *cutter) add(end int64, opening *mark) error {
	start := c.timeOf(c.next)
	u := index.Unit{
		Time:     start,
		Shown:    start,
		Duration: c.timeOf(end) - start,
		Offset:   c.layout.offset(c.next),
		Size:     c.layout.span(end - c.next),
	}
	key := index.Key{Offset: u.Offset}
	switch {
	case opening != nil && !opening.blind:
		u.Key, c.nextPoint = true, never
		key = index.Key{
			Offset: c.layout.offset(opening.first),
			Size:   c.layout.span(opening.last - opening.first + 1),
			PTS:    opening.pts,
			HasPTS: opening.hasPTS,
		}
	case opening != nil || start >= c.nextPoint:
		u.Key, c.nextPoint = true, start+source.PointInterval
	}
	c.next = end
	if err := c.sink.Add(u); err != nil || !u.Key {
		return err
	}
	return c.sink.MarkKey(key)
}
