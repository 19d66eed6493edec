package rtpfilm

import (
	"bytes"
	"hash/maphash"
	"runtime"
	"slices"
	"sync"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/spancast/spancast/internal/pacer"
	"github.com/spancast/spancast/internal/testtool"
)

var chunkSeed = maphash.MakeSeed()

// filled stands for all that one Fill gave.
type filled struct {
	sum uint64
	err error
}

func fill(source pacer.Source, c *pacer.Chunk) filled {
	c.Reset()
	err := source.Fill(c)
	var h maphash.Hash
	h.SetSeed(chunkSeed)
	for _, p := range c.Packets() {
		maphash.WriteComparable(&h, p)
		h.Write(c.Payload(p))
	}
	return filled{h.Sum64(), err}
}

func drain(source pacer.Source) (chunks []filled) {
	for c := pacer.NewChunk(); len(chunks) == 0 || chunks[len(chunks)-1].err == nil; {
		chunks = append(chunks, fill(source, c))
	}
	return chunks
}

func fork(source pacer.Source) pacer.Source { return source.(Source).Fork() }

// openShared opens a cut with readers that goroutines can share.
func (f *film) openShared(cut Cut) pacer.Source {
	cut.Streams = Streams(&f.index.Film)
	return Open(f.index, bytes.NewReader(f.stored), bytes.NewReader(f.data), cut)
}

func TestAForkFillsTheSameChunksAndCostsLittle(t *testing.T) {
	// Noise makes frames that span chunks, and sound at 48 kHz has frames that share packets.
	path := testtool.FFmpeg(t, "film.mp4", "-f", "lavfi", "-i", "testsrc2=size=160x120:rate=12:duration=5,noise=alls=30:allf=t",
		"-f", "lavfi", "-i", "sine=sample_rate=48000:duration=5", "-c:v", "libx264", "-preset", "veryfast", "-crf", "8",
		"-x264-params", "keyint=4:open-gop=1:cabac=0:slices=3")
	films := []*film{indexed(t, encoded(t, "film.mp4", "-i "+path+" -c copy")), indexed(t, encoded(t, "film.ts", "-i "+path+" -c copy"))}

	testtool.Property(t, func(t *rapid.T) {
		f := films[rapid.IntRange(0, 1).Draw(t, "film")]
		cut := f.cut(t, time.Duration(rapid.IntRange(0, 5).Draw(t, "from"))*time.Second, rapid.SampledFrom(someScales).Draw(t, "scale"))
		cut.Follows, cut.HasEnd, cut.End = rapid.Bool().Draw(t, "follows"), rapid.Bool().Draw(t, "has end"), 3*time.Second
		want, source, c := drain(f.openShared(cut)), f.openShared(cut), pacer.NewChunk()
		var forks sync.WaitGroup
		defer forks.Wait()
		for i := range want {
			switch rapid.IntRange(0, 5).Draw(t, "step") {
			case 0:
				forked := fork(source)
				forks.Go(func() {
					if !slices.Equal(drain(forked), want[i:]) {
						t.Errorf("the fork before chunk %d differs", i)
					}
				})
			case 1:
				source = fork(fork(source))
			}
			if fill(source, c) != want[i] {
				t.Fatalf("chunk %d differs", i)
			}
		}
	})

	for _, f := range films {
		for _, scale := range someScales {
			source, c := f.openShared(f.cut(t, 2*time.Second, scale)), pacer.NewChunk()
			fill(source, c)
			const forks = 1000
			var before, after runtime.MemStats
			runtime.ReadMemStats(&before)
			for range forks {
				fork(source)
			}
			runtime.ReadMemStats(&after)
			limit := uint64(768)
			if scale != 1 {
				limit = 2048
			}
			size, count := (after.TotalAlloc-before.TotalAlloc)/forks, (after.Mallocs-before.Mallocs)/forks
			if size > limit || count > 5 {
				t.Errorf("a fork of the %s at %v takes %d bytes in %d pieces", f.index.Film.Container, scale, size, count)
			}
		}
	}
}
