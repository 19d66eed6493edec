// Package filmtest holds what the tests of the container parsers share.
package filmtest

import (
	"bytes"
	"context"
	"errors"
	"os"
	"regexp"
	"runtime"
	"strings"
	"testing"

	"github.com/spancast/spancast/internal/media/index"
	"github.com/spancast/spancast/internal/media/internal/source"
	"github.com/spancast/spancast/internal/testtool"
)

// T is the part of testing.TB that rapid's T has too.
type T interface {
	Helper()
	Fatalf(format string, args ...any)
}

// Parser is the entry point of a container's package.
type Parser func(*source.File, source.Sink) (index.Film, error)

// Film is an index that was written and read back.
type Film struct {
	index.Film
	Units []index.Unit
	Keys  []index.Key
	// Runs holds those of each track in turn.
	Runs []index.Run
}

// Track returns the units of one track.
func (f Film) Track(track int) (units []index.Unit) {
	for _, u := range f.Units {
		if u.Track == track {
			units = append(units, u)
		}
	}
	return units
}

// Try indexes data. It returns either the film or the reason for refusing it, and fails the test
// on any other outcome, or on one that breaks a promise made for all files.
func (p Parser) Try(t T, data []byte) (film Film, reason string) {
	t.Helper()
	var stored Buffer
	w := index.NewWriter(&stored, "")
	defer w.Close()
	described, err := p(open(data), w)
	if err == nil {
		_, err = w.Finish(described)
	}
	if limit, ok := errors.AsType[*index.LimitError](err); ok {
		return Film{}, limit.What
	}
	if refusal, ok := errors.AsType[*source.UnstreamableError](err); ok {
		if !sentence.MatchString(refusal.Reason) {
			t.Fatalf("the reason %q is not one plain sentence", refusal.Reason)
		}
		return Film{}, refusal.Reason
	}
	if err != nil {
		t.Fatalf("the file was neither indexed nor refused: %v", err)
	}
	film = Load(t, stored)
	film.check(t, int64(len(data)))
	return film, ""
}

var sentence = regexp.MustCompile(`^[A-Z]([\w ,:'()-]|\.\d)+\.$`)

func (f Film) check(t T, size int64) {
	t.Helper()
	for i, u := range f.Units {
		if u.Offset+int64(u.Size) > size || u.Shown < u.Time || i == 0 && u.Time != 0 {
			t.Fatalf("unit %d of a file of %d bytes is %+v", i, size, u)
		}
	}
	for i, k := range f.Keys {
		if k.Offset+int64(k.Size) > size || k.Size > 0 && !f.Units[k.Unit].Key {
			t.Fatalf("key %d of a file of %d bytes is %+v", i, size, k)
		}
	}
	for _, note := range f.Notes {
		if !sentence.MatchString(note) {
			t.Fatalf("the note %q is not one plain sentence", note)
		}
	}
}

// Index is Try for a file that must be accepted.
func (p Parser) Index(t T, data []byte) Film {
	t.Helper()
	film, reason := p.Try(t, data)
	if reason != "" {
		t.Fatalf("refused: %s", reason)
	}
	return film
}

// WantRefusal fails the test unless data is refused for a reason that contains words.
func (p Parser) WantRefusal(t T, data []byte, words string) {
	t.Helper()
	if _, reason := p.Try(t, data); !strings.Contains(reason, words) {
		t.Fatalf("the reason for refusal is %q, want one with %q", reason, words)
	}
}

// WantNotes fails the test unless the film has one note for each of words, and it contains them.
func (f Film) WantNotes(t T, words ...string) {
	t.Helper()
	ok := len(f.Notes) == len(words)
	for i := 0; ok && i < len(words); i++ {
		ok = strings.Contains(f.Notes[i], words[i])
	}
	if !ok {
		t.Fatalf("the notes are %q, want them to say %q", f.Notes, words)
	}
}

// WantFlatMemory fails the test if indexing long allocates much more than indexing short.
func (p Parser) WantFlatMemory(t T, short, long []byte) {
	t.Helper()
	measure := func(data []byte) (count, size uint64) {
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		if _, err := p(open(data), Discard{}); err != nil {
			t.Fatalf("index: %v", err)
		}
		runtime.ReadMemStats(&after)
		return after.Mallocs - before.Mallocs, after.TotalAlloc - before.TotalAlloc
	}
	shortCount, shortSize := measure(short)
	longCount, longSize := measure(long)
	// The margins are for the runtime's own allocations, and for windows that a short film does not fill.
	if longCount > shortCount+100 || longSize > shortSize+256<<10 {
		t.Fatalf("the short film took %d allocations and %d bytes, the long one %d and %d", shortCount, shortSize, longCount, longSize)
	}
}

// Discard is a sink that keeps nothing.
type Discard struct{}

// Add implements source.Sink.
func (Discard) Add(index.Unit) error { return nil }

// MarkKey implements source.Sink.
func (Discard) MarkKey(index.Key) error { return nil }

// AddRun implements source.Sink.
func (Discard) AddRun(index.Run) error { return nil }

// Load reads the whole of a stored index.
func Load(t T, stored []byte) Film {
	t.Helper()
	r := bytes.NewReader(stored)
	x, err := index.Open(r, r.Size())
	if err != nil {
		t.Fatalf("open the index: %v", err)
	}
	film := Film{Film: x.Film, Units: make([]index.Unit, x.Len()), Keys: make([]index.Key, x.KeyCount())}
	if _, err := x.ReadUnits(r, 0, film.Units); err != nil {
		t.Fatalf("read the units: %v", err)
	}
	if _, err := x.ReadKeys(r, 0, film.Keys); err != nil && len(film.Keys) > 0 {
		t.Fatalf("read the keys: %v", err)
	}
	for track := range x.Film.Tracks {
		runs := make([]index.Run, x.RunCount(track))
		if _, err := x.ReadRuns(r, track, 0, runs); err != nil && len(runs) > 0 {
			t.Fatalf("read the runs: %v", err)
		}
		film.Runs = append(film.Runs, runs...)
	}
	return film
}

// These are ffmpeg's inputs for three seconds of small pictures and of sound.
const (
	Pictures = "-f lavfi -i testsrc=size=96x64:rate=25:duration=3 "
	Sound    = "-f lavfi -i sine=sample_rate=48000:duration=3 "
)

// These are ffmpeg's options for video with B-frames and a key frame every second.
const (
	H264 = "-pix_fmt yuv420p -c:v libx264 -preset veryfast -bf 2 -g 25 -sc_threshold 0 "
	H265 = "-pix_fmt yuv420p -c:v libx265 -preset ultrafast -x265-params log-level=none:keyint=25:scenecut=0:pools=none "
)

// Encode runs ffmpeg with arguments that are separated by spaces, and returns the file it made.
func Encode(tb testing.TB, name, arguments string) (path string, data []byte) {
	tb.Helper()
	path = testtool.FFmpeg(tb, name, strings.Fields(arguments)...)
	data, err := os.ReadFile(path)
	if err != nil {
		tb.Fatal(err)
	}
	return path, data
}

func open(data []byte) *source.File {
	return source.NewFile(context.Background(), bytes.NewReader(data), int64(len(data)))
}

// Buffer is a file in memory.
type Buffer []byte

// WriteAt implements io.WriterAt.
func (m *Buffer) WriteAt(b []byte, offset int64) (int, error) {
	*m = append(*m, make([]byte, max(0, int(offset)+len(b)-len(*m)))...)
	return copy((*m)[offset:], b), nil
}
