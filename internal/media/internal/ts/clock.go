package ts

import (
	"math/bits"
	"time"

	"github.com/spancast/spancast/internal/media/internal/source"
)

// ticks counts the 27 MHz system clock.
type ticks int64

const (
	ticksPerSecond ticks = 27_000_000
	ticksPerStamp  ticks = 300
	// cycle is where PCRs and time stamps wrap, after about 26.5 hours.
	cycle = ticksPerStamp << 33

	// usualStep is the longest step between PCRs that ISO/IEC 13818-1 §2.7.2 allows.
	usualStep = ticksPerSecond / 10
	// trustedStep is the longest step that is believed with no other evidence.
	trustedStep = ticksPerSecond
	// reordering is how far back a PTS can step, in video whose DTS was left out.
	reordering = ticksPerSecond * 2 / 5
	// paceMemory is about how much of the recent past gives the pace across a break.
	paceMemory = 4 * ticksPerSecond
)

// since returns the shorter way round the cycle from earlier to t.
func (t ticks) since(earlier ticks) ticks {
	return ((t-earlier+cycle/2)%cycle+cycle)%cycle - cycle/2
}

// scale returns v*num/den, for values that are not negative and a result that fits.
func scale(v, num, den int64) int64 {
	high, low := bits.Mul64(uint64(v), uint64(num))
	quotient, _ := bits.Div64(high, low, uint64(den))
	return int64(quotient)
}

// reading is the value of one of the file's clocks at a packet.
type reading struct {
	packet int64
	value  ticks
	// source is the PID of a time stamp, or one of the constants below. Only readings of one
	// source can be subtracted, since a stream's stamps run ahead of the PCR.
	source int
	// announced is set when the file marks a discontinuity here.
	announced bool
}

const (
	fromPCR     = -1
	fromNowhere = -2
)

// point says when a packet is due. Packets between two points are spread evenly.
type point struct {
	packet int64
	time   time.Duration
}

// clock turns readings, which wrap, jump and go missing, into points on one steady time line.
// Across a break the packets keep the pace that they had before it.
type clock struct {
	emit func(point)

	last     reading
	lastStep ticks
	lastPCR  ticks
	now      ticks // the time of last.packet, once running

	// held are the time stamps since the last PCR. They are used only if the PCR fails.
	held     []reading
	heldSpan ticks

	// lastResort is set when nothing else has given a pace, so that any step forward must do.
	lastResort bool

	paceTicks   ticks
	pacePackets int64
}

func newClock(emit func(point)) *clock {
	return &clock{emit: emit, last: reading{source: fromNowhere}, lastPCR: -1}
}

func (c *clock) running() bool { return c.pacePackets > 0 }

func (c *clock) estimate(packets int64) ticks {
	if !c.running() {
		return 0
	}
	return ticks(scale(int64(c.paceTicks), packets, c.pacePackets))
}

func (c *clock) pcr(r reading) {
	if r.value == c.lastPCR {
		return // a stuck PCR is no PCR
	}
	c.lastPCR = r.value
	if !c.follows(r) {
		c.fallBack()
	}
	// Until the PCR has proved itself, the stamps may still be needed from the start.
	if c.take(r); c.running() {
		c.held, c.heldSpan = c.held[:0], 0
	}
}

func (c *clock) stamp(r reading) {
	if n := len(c.held); n > 0 {
		step := r.value.since(c.held[n-1].value)
		if r.source == c.held[n-1].source && isReordered(step) {
			return
		}
		if step > 0 && step <= trustedStep {
			c.heldSpan += step
		}
	}
	if c.held = append(c.held, r); len(c.held) == maxHeldStamps {
		c.release()
	}
}

func isReordered(step ticks) bool { return step <= 0 && step > -reordering }

// fallBack times the packets since the last reading by their stamps, unless they are only the
// short tail that follows any last PCR, whose pace is better kept.
func (c *clock) fallBack() {
	if c.running() && c.last.source != fromPCR || c.heldSpan > trustedStep/2 {
		c.release()
	}
}

func (c *clock) release() {
	c.heldSpan = 0
	for _, r := range c.held {
		if r.source != c.last.source || !isReordered(r.value.since(c.last.value)) {
			c.take(r)
		}
	}
	c.held = c.held[:0]
}

// follows reports whether the step from the last reading to r is time that really passed.
// A long one must be borne out by the stamps or, failing them, by the step before or the bytes.
func (c *clock) follows(r reading) bool {
	step := r.value.since(c.last.value)
	switch {
	case r.source != c.last.source || r.source == fromNowhere || step <= 0 || step > maxClockStep:
		return false
	case r.announced:
		return step <= usualStep
	case c.lastResort && !c.running():
		return true
	case c.heldSpan > trustedStep/2:
		return max(step-c.heldSpan, c.heldSpan-step) <= trustedStep
	}
	return step <= max(trustedStep, 2*c.lastStep, 2*c.estimate(r.packet-c.last.packet))
}

func (c *clock) take(r reading) {
	packets, step := r.packet-c.last.packet, r.value.since(c.last.value)
	if c.follows(r) {
		starting := !c.running()
		c.learn(step, packets)
		if starting {
			c.advance(c.last.packet, c.estimate(c.last.packet))
		}
		c.advance(r.packet, step)
	} else if c.running() && packets > 0 {
		c.advance(r.packet, c.estimate(packets))
	}
	// A step that was not believed still counts here, or a change to slow pictures never would be.
	if c.lastStep = 0; r.source == c.last.source && !r.announced && step <= maxClockStep {
		c.lastStep = step
	}
	c.last = r
}

func (c *clock) learn(step ticks, packets int64) {
	if c.paceTicks > paceMemory && c.pacePackets > 1 {
		kept := c.pacePackets / 2
		c.paceTicks, c.pacePackets = ticks(scale(int64(c.paceTicks), kept, c.pacePackets)), kept
	}
	c.paceTicks += step
	c.pacePackets += packets
}

func (c *clock) advance(packet int64, step ticks) {
	c.now += step
	c.emit(point{packet, time.Duration(c.now/(ticksPerSecond/1e6)) * time.Microsecond})
}

// keepUp sees to it that packet is never more than maxWait beyond the last point.
func (c *clock) keepUp(packet int64) error {
	if !c.running() && packet >= maxWait || packet-c.last.packet >= maxWait {
		return c.coast(packet)
	}
	return nil
}

// coast times all packets before the given one, without waiting for another reading.
func (c *clock) coast(packet int64) error {
	if c.fallBack(); !c.running() {
		c.lastResort = true
		c.release()
	}
	if !c.running() {
		return source.Refuse("The transport stream has no clock: neither its PCRs nor its time stamps advance.")
	}
	c.take(reading{packet: packet, source: fromNowhere})
	c.held, c.heldSpan = c.held[:0], 0
	return nil
}
