package keyframe

import (
	"bytes"
	"crypto/md5"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/spancast/spancast/internal/media/index"
	"github.com/spancast/spancast/internal/testtool"
)

// edited feeds a frame to a Stream in pieces of one size, and goes on with a clone after each.
func edited(s Stream, frame []byte, size int) (out []byte, found Finding) {
	for piece := range slices.Chunk(frame, size) {
		clone := s.Clone()
		s.Write(nil, []byte{0xaa, 0, 0, 1, 0x67})
		s = clone
		out = s.Write(out, piece)
	}
	return s.Close(out), s.Finding()
}

// sliceData is rich in zeros, so that emulation prevention comes and goes as it is shifted.
var sliceData = rapid.Custom(func(t *rapid.T) string {
	runs := rapid.SliceOfN(rapid.SampledFrom([]string{"1", "0", "11", u(8, 0), u(15, 0), u(22, 0)}), 1, 30).Draw(t, "runs")
	return strings.Repeat(strings.Join(runs, ""), rapid.SampledFrom([]int{1, 60}).Draw(t, "repeats"))
})

func TestAnH264FrameBecomesTheIDRPictureOfTheSameData(t *testing.T) {
	testtool.Property(t, func(t *rapid.T) {
		number := func(name string, low, high int) int { return rapid.IntRange(low, high).Draw(t, name) }
		yes := func(name string) bool { return rapid.Bool().Draw(t, name) }
		c := coding{
			numberBits: number("number bits", 4, 16), orderType: number("order type", 0, 2), orderBits: number("order bits", 4, 16),
			cabac: yes("CABAC"), bottomOrder: yes("bottom order"), weighted: yes("weighted"), deblocking: yes("deblocking"),
		}
		from := picture{idr: yes("IDR"), field: yes("field"), bottom: yes("bottom"), id: number("id", 0, 40), bottomOrder: number("bottom", -1, 1)}
		to := picture{idr: true, field: from.field, bottom: from.bottom, bottomOrder: from.bottomOrder}
		if c.bottomOrder && !from.field {
			to.order = max(-from.bottomOrder, 0)
		}
		if from.order = to.order; !from.idr {
			from.number, from.order, from.forgets = number("number", 0, 15), number("order", 0, 15), number("forgets", 0, 3)
		}
		delimiter, filler := []byte{0x09, 0x10}, []byte{0x0c, 0xff, 0x80}
		data, second, frameNumber := sliceData.Draw(t, "data"), sliceData.Draw(t, "second"), number("frame number", 0, 3)
		frame := func(p picture) [][]byte {
			other := p
			if other.first = 1; p.field {
				other = picture{predicted: true, field: true, bottom: !p.bottom, number: p.number, order: p.order + 1, forgets: p.forgets}
			}
			return [][]byte{c.slice(p, data), c.slice(other, second)}
		}
		next := c.slice(picture{predicted: true, number: from.number + 1}, data)
		source := slices.Concat([]byte("junk"), annexB(delimiter), annexB(frame(from)...), []byte{0, 0}, annexB(filler, next, delimiter))

		got, found := edited(NewStream(index.H264, frameNumber, c.sets()), source, number("size", 1, 700))
		if found != (Finding{Settled: true, HasSets: true, Alone: true, Fields: from.field}) {
			t.Fatalf("the finding is %+v", found)
		}
		for to.id = 1 + frameNumber&1; to.id <= 16; to.id += 2 {
			if bytes.Equal(got, slices.Concat(annexB(delimiter), annexB(c.sets()...), annexB(frame(to)...))) {
				if from.forgets == 0 && c.orderType != 1 && (len(c.header(to))-len(c.header(from)))%8 != 0 {
					t.Fatalf("the data moves by %d bits", len(c.header(to))-len(c.header(from)))
				}
				return
			}
		}
		t.Fatalf("% x\nbecame\n% x", source, got)
	})
}

// Each frame is an intra field of raw samples, and a field that is predicted from it.
func TestFFmpegDecodesFieldPairsInAnyOrder(t *testing.T) {
	c := coding{numberBits: 4, orderBits: 6}
	var stream []byte
	var want []string
	for i, number := range []int{9, 3, 3, 12, 1} {
		const rawSamples, samples = 25, 384
		top := picture{field: true, number: number, order: 4 * number}
		bottom := picture{predicted: true, field: true, bottom: true, number: number, order: 4*number + 1, forgets: 1}
		shade := 40 + 30*i
		raw := nal(0x61, aligned(c.header(top)+ue(rawSamples), "0")+strings.Repeat(u(8, shade), samples))
		out, _ := edited(NewStream(index.H264, i, c.sets()), annexB(raw, c.slice(bottom, ue(1))), 184)
		stream, want = append(stream, out...), append(want, fmt.Sprintf("%x", md5.Sum(bytes.Repeat([]byte{byte(shade)}, 2*samples))))
	}
	path := filepath.Join(t.TempDir(), "fields.h264")
	testtool.Must(t, os.WriteFile(path, stream, 0o600))
	var got []string
	for line := range strings.Lines(testtool.Run(t, "ffmpeg", "ffmpeg", "-nostdin -v error -xerror -err_detect explode -i "+path+" -vsync passthrough -f framemd5 -")) {
		if fields := strings.Fields(line); line[0] != '#' {
			got = append(got, fields[len(fields)-1])
		}
	}
	if !slices.Equal(got, want) {
		t.Errorf("the pictures are %v, not %v", got, want)
	}
}

var frames = []struct {
	name       string
	codec      index.Codec
	from, want string
	found      Finding
	sets       int
}{
	{
		"a CRA picture with a second layer, and the next frame", index.H265,
		"\x00\x00\x01\x40\x01v\x00\x00\x01\x42\x01s\x00\x00\x01\x44\x01p\x00\x00\x01\x2a\x01\xe0a\x00\x00\x01\x2a\x01\x60b\x00\x00\x01\x2a\x09\xe0c\x00\x00\x01\x00\x01\x80d",
		"\x00\x00\x00\x01\x40\x01v\x00\x00\x00\x01\x42\x01s\x00\x00\x00\x01\x44\x01p\x00\x00\x00\x01\x24\x01\xa0a\x00\x00\x00\x01\x24\x01\x20b",
		Finding{Settled: true, HasSets: true, Alone: true}, 3,
	},
	{"a trailing picture", index.H265, "\x00\x00\x01\x02\x01\x80a", "", Finding{Settled: true}, 0},
	{
		"an open group with a broken link, and a B picture", "mpeg2video",
		"\x00\x00\x01\xb3seq\x00\x00\x01\xb5\x14\x00\x00\x00\x01\xb8tim\x20\x00\x00\x01\x00\x00\x88\x10\x00\x00\x00\x01\x01a\x00\x00\x00\x01\x00\x00\x1f\xff\xf8\x00\x00\x01\x01b",
		"\x00\x00\x01\xb3seq\x00\x00\x01\xb5\x14\x00\x00\x00\x01\xb8tim\x40\x00\x00\x01\x00\x00\x0f\xff\xf8\x00\x00\x01\x01a\x00",
		Finding{Settled: true, HasSets: true, Alone: true}, 2,
	},
	{"an IDR picture with no parameter sets", index.H264, "\x00\x00\x01\x65\x88a", "\x00\x00\x00\x01\x65\x88a", Finding{Settled: true, Alone: true}, 0},
	{"another codec", "vc1", "any\x00\x00\x01\x0c\x00", "any\x00\x00\x01\x0c\x00", Finding{}, 0},
}

func TestFrames(t *testing.T) {
	for _, f := range frames {
		for size := 1; size <= len(f.from); size++ {
			if got, found := edited(NewStream(f.codec, 0, nil), []byte(f.from), size); string(got) != f.want || found != f.found {
				t.Fatalf("%s, in pieces of %d, became %q with %+v", f.name, size, got, found)
			}
		}
		if sets := Sets(f.codec, []byte(f.from)); len(sets) != f.sets {
			t.Errorf("%s has the sets %q", f.name, sets)
		}
	}
}

func FuzzAnyFrameIsEditedAlikeInAnyPieces(f *testing.F) {
	codecs := []index.Codec{index.H264, index.H265, "mpeg2video", "vc1"}
	for _, frame := range frames {
		f.Add(byte(slices.Index(codecs, frame.codec)), byte(3), []byte(frame.from))
	}
	for orderType := range 3 {
		c := coding{numberBits: 4, orderType: orderType, orderBits: 6, cabac: orderType == 1, weighted: true, deblocking: true}
		fields := annexB(c.slice(picture{field: true, forgets: 1}, u(40, 1)), c.slice(picture{field: true, predicted: true}, u(40, 1)))
		f.Add(byte(0), byte(0), append(annexB(c.sets()...), fields...))
	}
	f.Fuzz(func(t *testing.T, kind, size byte, frame []byte) {
		codec := codecs[int(kind)%len(codecs)]
		s := NewStream(codec, 0, Sets(codec, frame))
		whole, _ := edited(s, frame, len(frame)+1)
		if pieces, _ := edited(s, frame, int(size)+1); !bytes.Equal(pieces, whole) || len(whole) > 4*len(frame) {
			t.Errorf("whole it becomes % x, and in pieces % x", whole, pieces)
		}
	})
}
