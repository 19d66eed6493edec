package ts

import (
	"hash/crc32"
	"time"
)

// TrickHeader is the header of a PES packet that is to be sent at another time.
type TrickHeader struct {
	parsed pesHeader
	// fixed is the stream_id and the two bytes of flags, and rest the fields after the time stamps.
	fixed [3]byte
	rest  string
}

// Timed reports whether the header has a PTS.
func (h *TrickHeader) Timed() bool { return h.parsed.hasPTS }

// Delay returns the time from the DTS to the PTS.
func (h *TrickHeader) Delay() time.Duration { return stampsApart(h.parsed.pts, h.parsed.dts) }

// Since returns the step from the DTS of another header, by the shorter way round their cycle.
func (h *TrickHeader) Since(earlier *TrickHeader) time.Duration {
	return stampsApart(h.parsed.dts, earlier.parsed.dts)
}

func stampsApart(later, earlier int64) time.Duration {
	return time.Duration((ticks(later) * ticksPerStamp).since(ticks(earlier)*ticksPerStamp)) * 1000 / 27
}

// Append appends the header with no length, and with new time stamps if it had any.
func (h *TrickHeader) Append(out []byte, pts, dts time.Duration) []byte {
	const hasPTS, hasDTS, mostRest = 0x80, 0x40, 255 - 10
	start := len(out)
	out = append(out, 0, 0, 1, h.fixed[0], 0, 0, h.fixed[1], h.fixed[2]&^(hasPTS|hasDTS), 0)
	switch {
	case !h.Timed():
	case pts == dts:
		out[start+7] |= hasPTS
		out = appendTrickStamp(out, 0b0010, pts)
	default:
		out[start+7] |= hasPTS | hasDTS
		out = appendTrickStamp(appendTrickStamp(out, 0b0011, pts), 0b0001, dts)
	}
	out = append(out, h.rest[:min(len(h.rest), mostRest)]...)
	out[start+8] = byte(len(out) - start - 9)
	return out
}

func appendTrickStamp(out []byte, kind byte, at time.Duration) []byte {
	v := (ticksIn(at) + ticksPerStamp/2) / ticksPerStamp
	return append(out, kind<<4|byte(v>>30&7)<<1|1, byte(v>>22), byte(v>>14)|1, byte(v>>7), byte(v<<1)|1)
}

// TrickReader takes apart the PES packets of one PID: that of the first packet it is fed.
type TrickReader struct {
	// Header is that of the latest PES packet, while Readable is set.
	Header TrickHeader
	// Readable is set from the end of a header until the next starts, or a packet is scrambled.
	Readable bool

	pid   uint16
	tuned bool
	// head is the start of a header that goes on in the next packet.
	head string
	last uint64 // the counter of the packet before, and a sum of its payload
}

// TrickPart is what one packet holds of a PES packet.
type TrickPart struct {
	// Ours is set when the packet has a payload of the reader's PID, and Starts when that starts a PES packet.
	Ours, Starts bool
	// Body is what the payload has after the PES header.
	Body []byte
}

// Feed reads the next packet of the file.
func (r *TrickReader) Feed(raw []byte) TrickPart {
	var p packet
	if p.parse(0, raw); !r.tuned {
		r.pid, r.tuned = p.pid, true
	}
	if raw[0] != syncByte || p.pid != r.pid || p.pid == nullPID || len(p.payload) == 0 {
		return TrickPart{}
	}
	// A packet may come twice (ISO/IEC 13818-1 §2.4.3.3). Under new counters both would be decoded.
	sum := uint64(raw[3])<<32 | uint64(crc32.ChecksumIEEE(p.payload))
	if sum == r.last {
		return TrickPart{}
	}
	if r.last = sum; p.starts || p.scrambled {
		r.Readable, r.head = false, ""
	}
	part := TrickPart{Ours: true, Starts: p.starts}
	switch {
	case r.Readable:
		part.Body = p.payload
	case p.scrambled:
	case p.starts:
		part.Body = r.readHeader(p.payload)
	case r.head != "":
		part.Body = r.readHeader(append([]byte(r.head), p.payload...))
	}
	return part
}

func (r *TrickReader) readHeader(b []byte) (body []byte) {
	const longest = 9 + 255
	h, ok := parsePES(b)
	if r.head = ""; !ok && len(b) < longest {
		r.head = string(b)
	}
	if !ok || h.scrambled {
		return nil
	}
	r.Header, r.Readable = TrickHeader{parsed: h, fixed: [3]byte{b[3], b[6], b[7]}}, true
	if b[7]&0x3f != 0 {
		stamps := [4]int{0b10: 5, 0b11: 10}[b[7]>>6]
		r.Header.rest = string(b[min(9+stamps, h.size):h.size])
	}
	return b[h.size:]
}
