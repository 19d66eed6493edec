package rtpfilm

import (
	"encoding/binary"
	"slices"
	"time"

	"github.com/spancast/spancast/internal/pacer"
	"github.com/spancast/spancast/internal/testtool"
)

// The PIDs that ffmpeg uses.
const (
	servicePID = 0x11
	pmtPID     = 0x1000
	videoPID   = 0x100
	soundPID   = 0x101
)

// tsPacket reads a transport packet, with none of the code under test.
type tsPacket []byte

func tsPackets(data []byte) (packets []tsPacket) {
	for p := range slices.Chunk(data, tsPacketSize) {
		packets = append(packets, p)
	}
	return packets
}

func (p tsPacket) pid() int         { return int(binary.BigEndian.Uint16(p[1:]) & 0x1fff) }
func (p tsPacket) starts() bool     { return p[1]&0x40 != 0 }
func (p tsPacket) hasPayload() bool { return p[3]&0x10 != 0 }
func (p tsPacket) breaks() bool     { return p.flags()&0x80 != 0 }
func (p tsPacket) isKey() bool      { return p.flags()&0x40 != 0 }
func (p tsPacket) hasPCR() bool     { return p.flags()&0x10 != 0 }

func (p tsPacket) flags() byte {
	if p[3]&0x20 == 0 || p[4] == 0 {
		return 0
	}
	return p[5]
}

func (p tsPacket) pcr() time.Duration {
	v := binary.BigEndian.Uint64(p[4:]) & (1<<48 - 1)
	return time.Duration((v>>15*300 + v&0x1ff) * 1000 / 27)
}

func (p tsPacket) payload() []byte {
	if p[3]&0x20 == 0 {
		return p[4:]
	}
	return p[5+int(p[4]):]
}

func (p tsPacket) stamps() (pts, dts time.Duration) {
	stamp := func(b []byte) time.Duration {
		return time.Duration(int64(b[0]>>1&7)<<30|int64(b[1])<<22|int64(b[2]>>1)<<15|int64(b[3])<<7|int64(b[4]>>1)) * 100_000 / 9
	}
	header := p.payload()
	if header[7]&0x40 == 0 {
		return stamp(header[9:]), stamp(header[9:])
	}
	return stamp(header[9:]), stamp(header[14:])
}

// wantCounters demands that the programme's counters run on, except where a break is flagged.
func wantCounters(t testtool.T, data []byte) {
	t.Helper()
	counters := map[int]byte{}
	for i, p := range tsPackets(data) {
		want, known := counters[p.pid()]
		if p.hasPayload() {
			want = (want + 1) & 15
		}
		if counters[p.pid()] = p[3] & 15; p[0] != 0x47 || known && p.pid() != servicePID && !p.breaks() && p[3]&15 != want {
			t.Fatalf("packet %d starts % x, and should have the counter %d", i, p[:6], want)
		}
	}
}

type receivedPicture struct {
	pts, dts time.Duration
	pes      []byte
}

// receive checks a trick stream as a set-top box would need it, and returns its pictures.
func receive(t testtool.T, packets []packet, pcrPID int) (pictures []receivedPicture) {
	t.Helper()
	wantCounters(t, joined(packets))
	clock, tables, recent := packets[0].Due, packets[0].Due, []int(nil)
	for i, rtp := range packets {
		if rtp.Shown != rtp.Due || rtp.Size < tsPayload && i+1 < len(packets) && packets[i+1].Due < rtp.Due+maxEarly {
			t.Fatalf("%+v is not timed as RFC 2250 has it, or is short for no reason", rtp.Packet)
		}
		for _, p := range tsPackets(rtp.payload) {
			switch {
			case p.hasPCR():
				if p.pid() != pcrPID || p.pcr() < clock || p.pcr() > clock+40*time.Millisecond || (p.pcr()-rtp.Due).Abs() > maxEarly {
					t.Fatalf("after a PCR of %v comes one of %v on PID %d, due at %v", clock, p.pcr(), p.pid(), rtp.Due)
				}
				clock = p.pcr()
			case !p.hasPayload():
			case p.pid() == 0 || p.pid() == pmtPID:
				tables, recent = clock, append(recent, p.pid())
			case p.pid() != videoPID:
				t.Fatalf("PID %d is sent", p.pid())
			default:
				if p.starts() {
					pts, dts := p.stamps()
					if n := len(pictures); pts < dts || dts > clock+1200*time.Millisecond || n > 0 && dts <= pictures[n-1].dts {
						t.Fatalf("at a PCR of %v, picture %d has the PTS %v and the DTS %v", clock, n, pts, dts)
					}
					if p.isKey() && (len(recent) < 2 || !slices.Equal(recent[:2], []int{0, pmtPID})) {
						t.Fatalf("the key frame at %v has no tables before it", pts)
					}
					pictures = append(pictures, receivedPicture{pts: pts, dts: dts})
				}
				last := &pictures[len(pictures)-1]
				if last.pes, recent = append(last.pes, p.payload()...), nil; clock+40*time.Millisecond > last.dts {
					t.Fatalf("the picture to decode at %v is still arriving at %v", last.dts, clock)
				}
			}
			if clock > tables+460*time.Millisecond {
				t.Fatalf("no tables came from %v to %v", tables, clock)
			}
		}
	}
	return pictures
}

// wantRate demands that no second holds more than a bit rate, give or take a packet at its edge.
func wantRate(t testtool.T, packets []packet, bitRate int64) {
	t.Helper()
	size, first := 0, 0
	for _, p := range packets {
		for size += pacer.HeaderSize + int(p.Size); packets[first].Due <= p.Due-time.Second; first++ {
			size -= pacer.HeaderSize + int(packets[first].Size)
		}
		if int64(size-pacer.MaxPayload)*8 > bitRate {
			t.Fatalf("the second up to %v has %d bits, and the film's have %d", p.Due, size*8, bitRate)
		}
	}
}
