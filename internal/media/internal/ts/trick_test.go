package ts

import (
	"bytes"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/spancast/spancast/internal/testtool"
)

// readTrick returns the latest header among packets, and all the bodies.
func readTrick(packets []byte) (r TrickReader, body []byte) {
	for raw := range slices.Chunk(packets[:len(packets)/packetSize*packetSize], packetSize) {
		body = append(body, r.Feed(raw).Body...)
	}
	return r, body
}

// rewriteTrick makes packets of a PES packet, under new time stamps.
func rewriteTrick(h *TrickHeader, body []byte, pts, dts time.Duration) (packets []byte) {
	w := TrickWriter{Programme: ReadTrickProgramme(stream{frames: 1}.bytes())}
	var taken int
	for pes := append(h.Append(nil, pts, dts), body...); len(pes) > 0; pes = pes[taken:] {
		packets, taken = w.Video(packets, pes, packets == nil, len(body)%2 == 0)
	}
	return packets
}

func TestATrickPESPacketKeepsAllButItsTimes(t *testing.T) {
	testtool.Property(t, func(t *rapid.T) {
		body, extension := rapid.SliceOfN(rapid.Byte(), 0, 400).Draw(t, "body"), []byte{0x0f, 0x81, 0x55}
		source := slices.Concat(pesOf(time.Second), extension, body)
		source[3], source[7], source[8] = 0xfd, source[7]|1, source[8]+byte(len(extension))
		packets := packetsOf(0x44, source, rapid.IntRange(1, 184).Draw(t, "size"))
		for i := 0; i*packetSize < len(packets); i++ {
			packets[i*packetSize+3] |= byte(i & 15)
		}
		first, read := readTrick(packets)
		dts := time.Duration(rapid.Int64Range(0, int64(3*wrapTime/time.Millisecond)).Draw(t, "DTS")) * time.Millisecond
		delay := time.Duration(rapid.IntRange(0, 3).Draw(t, "delay")) * frameTime

		again, got := readTrick(rewriteTrick(&first.Header, read, dts+delay, dts))
		h := &again.Header
		if !bytes.Equal(got, body) || h.fixed[0] != 0xfd || h.rest != string(extension) || h.parsed.dts != int64(stampOf(dts)) || h.Delay() != delay {
			t.Fatalf("the header is %+v, or the body differs", h)
		}
	})
}

func TestTrickTablesReadBackAsTheFilms(t *testing.T) {
	pmt := pmtOf(7, 0x50, entryOf(0x0f, 0x51, append([]byte{0x80, 250}, make([]byte, 250)...)...), entryOf(0x24, 0x52))
	w := TrickWriter{Programme: ReadTrickProgramme(slices.Concat(patOf(7, 0x40), sectionPackets(0x40, pmt)))}
	tables := w.Tables(nil)
	g := ReadTrickProgramme(tables)
	if len(tables) != 3*packetSize || g.TablesSize() != len(tables) || !bytes.Equal(g.pmt[1:], pmt) || g.videoPID != 0x52 || g.clockPID() != 0x50 {
		t.Errorf("%d bytes of tables give %+v", len(tables), g)
	}
}

func FuzzTrickPackets(f *testing.F) {
	film := stream{frames: 2, packets: 2}.bytes()
	f.Add(film)
	f.Add(film[2*packetSize:])
	f.Fuzz(func(t *testing.T, data []byte) {
		data = data[:len(data)/packetSize*packetSize]
		if r, body := readTrick(data); r.Readable {
			if _, got := readTrick(rewriteTrick(&r.Header, body, time.Second, 0)); !bytes.Equal(got, body) {
				t.Errorf("% x became % x", body, got)
			}
		}
		if g := ReadTrickProgramme(data); g != nil {
			join, w := NewTrickJoin(g), TrickWriter{Programme: g}
			for raw := range slices.Chunk(data, packetSize) {
				join.See(raw, time.Second)
			}
			if size := len(w.Open(join.Packets(data), 0, true)); size%packetSize != 0 {
				t.Errorf("%d bytes are not whole packets", size)
			}
		}
	})
}
