package ts

import (
	"bytes"
	"slices"
	"time"
)

// The builder writes streams that no muxer would. It shares only the checksum with the parser,
// and the tests against ffmpeg vouch for that.

const (
	frameTime = 40 * time.Millisecond
	wrapTime  = time.Duration(1<<33) * time.Second / 90000
)

// stream describes a film of one video track, with 25 frames a second and a key frame every second.
type stream struct {
	frames     int
	start      time.Duration // the first PCR
	step       time.Duration // between frames, if not frameTime
	packets    int           // of each frame, if more than one
	pid        int           // of the video, if not 0x100; the PMT's is the next
	streamType byte          // if not H.264

	noPCR, stuckPCR, noStamps bool
	announced                 bool // sets the first discontinuity_indicator
	scrambled, flagged, noKey bool
}

func (s stream) bytes() []byte {
	if s.step == 0 {
		s.step = frameTime
	}
	if s.pid == 0 {
		s.pid = 0x100
	}
	if s.streamType == 0 {
		s.streamType = 0x1b
	}
	tables := slices.Concat(patOf(1, s.pid+1), sectionPackets(s.pid+1, pmtOf(1, s.pid, entryOf(s.streamType, s.pid))))
	var out []byte
	for i := range s.frames {
		if i%25 == 0 {
			out = append(out, tables...)
		}
		out = append(out, s.frame(i)...)
	}
	return out
}

func (s stream) frame(i int) []byte {
	at, key := s.start+time.Duration(i)*s.step, i%25 == 0 && !s.noKey
	field := []byte{0}
	if key && s.flagged {
		field[0] |= 0x40
	}
	if i == 0 && s.announced {
		field[0] |= 0x80
	}
	if !s.noPCR {
		base := stampOf(at)
		if s.stuckPCR {
			base = 0
		}
		field[0] |= 0x10
		field = append(field, be.AppendUint64(nil, base<<15|0x7e00)[2:]...)
	}
	payload := pesOf(at + 700*time.Millisecond)
	if s.noStamps {
		payload = []byte{0, 0, 1, 0xe0, 0, 0, 0x80, 0, 0}
	}
	if payload = append(payload, 0, 0, 1, 0x41, 0x9a); key {
		payload[len(payload)-2] = 0x65
	}
	out := slices.Concat(packetOf(s.pid, true, field, payload), bytes.Repeat(packetOf(s.pid, false, nil, []byte{0xaa}), max(s.packets-1, 0)))
	for p := range slices.Chunk(out, packetSize) {
		if s.scrambled {
			p[3] |= 0x80
		}
	}
	return out
}

func stampOf(at time.Duration) uint64 { return uint64(at/time.Microsecond) * 9 / 100 % (1 << 33) }

func pesOf(at time.Duration) []byte {
	v := stampOf(at)
	return []byte{0, 0, 1, 0xe0, 0, 0, 0x80, 0x80, 5, 0x21 | byte(v>>30)<<1, byte(v >> 22), byte(v>>14) | 1, byte(v >> 7), byte(v<<1) | 1}
}

// packetOf stuffs the adaptation field so that payload ends the packet.
func packetOf(pid int, starts bool, field, payload []byte) []byte {
	head := []byte{syncByte, byte(pid >> 8), byte(pid), 0x10}
	if starts {
		head[1] |= 0x40
	}
	if room := packetSize - 5 - len(payload); room >= 0 {
		head[3] |= 0x20
		if field == nil && room > 0 {
			field = []byte{0}
		}
		head = slices.Concat(head, []byte{byte(room)}, field, bytes.Repeat([]byte{0xff}, room-len(field)))
	}
	return append(head, payload...)
}

// packetsOf spreads payload over packets, size bytes to each.
func packetsOf(pid int, payload []byte, size int) (out []byte) {
	for part := range slices.Chunk(payload, size) {
		out = append(out, packetOf(pid, out == nil, nil, part)...)
	}
	return out
}

func sectionPackets(pid int, section []byte) []byte {
	return packetsOf(pid, append([]byte{0}, section...), 184)
}

func u16(values ...int) (b []byte) {
	for _, v := range values {
		b = be.AppendUint16(b, uint16(v))
	}
	return b
}

func sectionOf(table byte, id int, body []byte) []byte {
	section := slices.Concat([]byte{table}, u16(0xb000|(len(body)+9), id), []byte{0xc1, 0, 0}, body)
	return be.AppendUint32(section, checksum(section))
}

// patOf takes the number and the PMT PID of each programme.
func patOf(programmes ...int) []byte { return sectionPackets(0, sectionOf(0, 1, u16(programmes...))) }

func pmtOf(number, pcrPID int, entries ...[]byte) []byte {
	return sectionOf(2, number, append(u16(pcrPID, 0), slices.Concat(entries...)...))
}

func entryOf(streamType byte, pid int, descriptors ...byte) []byte {
	return slices.Concat([]byte{streamType}, u16(pid, len(descriptors)), descriptors)
}

// restride gives each packet of data a prefix and a suffix.
func restride(data, prefix, suffix []byte) (out []byte) {
	for p := range slices.Chunk(data, packetSize) {
		out = append(append(append(out, prefix...), p...), suffix...)
	}
	return out
}
