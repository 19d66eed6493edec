package rtpfilm

import (
	"bytes"
	"errors"
	"io"
	"slices"
	"testing"

	"github.com/pion/rtp"

	"github.com/spancast/spancast/internal/media/index"
	"github.com/spancast/spancast/internal/media/internal/filmtest"
	"github.com/spancast/spancast/internal/pacer"
)

// film is a file in memory, with an index made from given units.
type film struct {
	data   []byte
	stored []byte
	index  *index.Index
	reads  int
	read   int // bytes
}

func newFilm(t filmtest.T, described index.Film, units []index.Unit, data []byte) *film {
	f := &film{data: data}
	w := index.NewWriter(f, "")
	for _, u := range units {
		if err := w.Add(u); err != nil {
			t.Fatalf("%v", err)
		}
	}
	size, err := w.Finish(described)
	if err == nil {
		f.index, err = index.Open(bytes.NewReader(f.stored), size)
	}
	if err != nil {
		t.Fatalf("%v", err)
	}
	return f
}

// WriteAt stores the index.
func (f *film) WriteAt(b []byte, offset int64) (int, error) {
	f.stored = append(f.stored, make([]byte, max(0, int(offset)+len(b)-len(f.stored)))...)
	return copy(f.stored[offset:], b), nil
}

// ReadAt reads the file.
func (f *film) ReadAt(b []byte, offset int64) (int, error) {
	f.reads, f.read = f.reads+1, f.read+len(b)
	if offset >= int64(len(f.data)) {
		return 0, io.EOF
	}
	n := copy(b, f.data[offset:])
	if n < len(b) {
		return n, io.EOF
	}
	return n, nil
}

func (f *film) open(cut Cut) pacer.Source {
	if cut.Streams == nil {
		cut.Streams = Streams(&f.index.Film)
	}
	return Open(f.index, bytes.NewReader(f.stored), f, cut)
}

type packet struct {
	pacer.Packet
	payload []byte
}

func (p packet) rtp(sequence int) *rtp.Packet {
	return &rtp.Packet{Header: rtp.Header{Marker: p.Marker, SequenceNumber: uint16(sequence), Timestamp: uint32(p.Shown / 1000)}, Payload: p.payload}
}

// try plays a cut to its end, and checks what the pacer asks of every source.
func (f *film) try(t filmtest.T, cut Cut) (packets []packet, err error) {
	t.Helper()
	source, c := f.open(cut), pacer.NewChunk()
	for err == nil {
		c.Reset()
		err = source.Fill(c)
		for _, p := range c.Packets() {
			if p.Size == 0 || p.Size > pacer.MaxPayload || len(packets) > 0 && p.Due < packets[len(packets)-1].Due {
				t.Fatalf("packet %d is %+v", len(packets), p)
			}
			packets = append(packets, packet{p, slices.Clone(c.Payload(p))})
		}
	}
	return packets, err
}

func (f *film) play(t filmtest.T, cut Cut) []packet {
	t.Helper()
	packets, err := f.try(t, cut)
	if !errors.Is(err, io.EOF) {
		t.Fatalf("the film ended with %v", err)
	}
	return packets
}

// noise returns bytes with no zero, so that no start code is among them.
func noise(size, seed int) []byte {
	b := make([]byte, size)
	for i := range b {
		b[i] = byte(1 + (i*7+i/251+seed)%255)
	}
	return b
}

func longFilms(t filmtest.T) map[string]*film {
	sizes := slices.Repeat([]int{133}, 300)
	ts, _ := tsFilm(t, 188, sizes, nil)
	return map[string]*film{"TS": ts, "MP4": movie(t, 400, 1), "MP4 in runs of a second": movie(t, 400, 25)}
}

func TestFillingTakesFewReadsAndNoAllocation(t *testing.T) {
	for name, f := range longFilms(t) {
		source, c := f.open(Cut{}), pacer.NewChunk()
		const chunks = 100
		allocations := testing.AllocsPerRun(chunks-1, func() {
			c.Reset()
			if err := source.Fill(c); err != nil {
				t.Fatal(err)
			}
		})
		if allocations > 0 || f.reads > chunks*5/2 || f.read > chunks*pacer.ChunkSize*11/10 {
			t.Errorf("%s: %d chunks took %d reads of %d bytes, and %v allocations each", name, chunks, f.reads, f.read, allocations)
		}
	}
}

func TestAFileThatIsCutShortIsAnError(t *testing.T) {
	for name, f := range longFilms(t) {
		f.data = f.data[:600_000]
		if packets, err := f.try(t, Cut{}); errors.Is(err, io.EOF) || len(packets) < 100 {
			t.Errorf("%s: %d packets came, and then %v", name, len(packets), err)
		}
	}
}

func BenchmarkFill(b *testing.B) {
	for name, f := range longFilms(b) {
		b.Run(name, func(b *testing.B) {
			source, c := f.open(Cut{}), pacer.NewChunk()
			b.SetBytes(pacer.ChunkSize)
			for b.Loop() {
				if c.Reset(); source.Fill(c) != nil {
					source = f.open(Cut{})
				}
			}
		})
	}
}
