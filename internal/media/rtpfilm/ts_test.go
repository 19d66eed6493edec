package rtpfilm

import (
	"bytes"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/spancast/spancast/internal/media/index"
	"github.com/spancast/spancast/internal/media/internal/filmtest"
	"github.com/spancast/spancast/internal/testtool"
)

const tsUnit = 50 * time.Millisecond

var tables = noise(2*tsPacketSize, 99)

// tsFilm makes units of so many packets, with junk before those for which gap is true. It also
// returns each unit's packets.
func tsFilm(t filmtest.T, stride int, sizes []int, gap func() bool) (f *film, packets [][]byte) {
	var data []byte
	var units []index.Unit
	for i, size := range sizes {
		if gap != nil && gap() {
			data = append(data, "junk"...)
		}
		at := time.Duration(i) * tsUnit
		units = append(units, index.Unit{Time: at, Shown: at, Duration: tsUnit, Offset: int64(len(data)), Size: (size-1)*stride + tsPacketSize})
		packets = append(packets, noise(size*tsPacketSize, i))
		for packet := range slices.Chunk(packets[i], tsPacketSize) {
			data = append(append(data, packet...), make([]byte, stride-tsPacketSize)...)
		}
	}
	described := index.Film{Container: index.TS, PacketStride: stride, Tables: tables, Tracks: []index.Track{{Codec: index.H264}}}
	return newFilm(t, described, units, data[:len(data)-(stride-tsPacketSize)]), packets
}

func TestATSGoesSevenPacketsAtATimeEachOnItsTime(t *testing.T) {
	testtool.Property(t, func(t *rapid.T) {
		sizes := rapid.SliceOfN(rapid.IntRange(1, 900), 1, 8).Draw(t, "sizes")
		f, units := tsFilm(t, rapid.SampledFrom([]int{188, 192, 204}).Draw(t, "stride"), sizes, func() bool { return rapid.Bool().Draw(t, "gap") })
		from := rapid.IntRange(0, len(sizes)-1).Draw(t, "from")
		to := rapid.IntRange(from+1, len(sizes)).Draw(t, "to")

		var want []byte
		var times []time.Duration
		if from > 0 {
			want, times = slices.Clone(tables), slices.Repeat([]time.Duration{time.Duration(from) * tsUnit}, 2)
		}
		for i := from; i < to; i++ {
			want = append(want, units[i]...)
			for n := range sizes[i] {
				times = append(times, time.Duration(i)*tsUnit+(tsUnit*time.Duration(n)/time.Duration(sizes[i])).Truncate(time.Microsecond))
			}
		}
		got := f.play(t, Cut{Unit: int64(from), End: time.Duration(to) * tsUnit, HasEnd: to < len(sizes)})
		payloads := slices.Collect(slices.Chunk(want, 7*tsPacketSize))
		if len(got) != len(payloads) {
			t.Fatalf("%d packets came, not %d", len(got), len(payloads))
		}
		for i, p := range got {
			if !bytes.Equal(p.payload, payloads[i]) || p.Due != times[7*i] || p.Shown != p.Due {
				t.Fatalf("packet %d, due at %v, is wrong: %+v", i, times[7*i], p.Packet)
			}
		}
	})
}
