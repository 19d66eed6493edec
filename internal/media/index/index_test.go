package index_test

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"flag"
	"hash/crc32"
	"io"
	"os"
	"reflect"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/spancast/spancast/internal/media/index"
	"github.com/spancast/spancast/internal/media/internal/filmtest"
	"github.com/spancast/spancast/internal/testtool"
)

const ms = time.Millisecond

// sample has a value in every field of the format, each too large for the next smaller width.
var sample = filmtest.Film{
	Film: index.Film{
		Container: index.TS, Start: 80 * ms, Duration: 280 * time.Hour, BitRate: 5e9,
		PacketStride: 192, Tables: []byte{0x47, 0x40}, Notes: []string{"A note."},
		Tracks: []index.Track{
			{Codec: index.H264, Video: true, PID: 256, Width: 1920, Height: 1080, ParameterSets: [][]byte{{0x67}, {0x68}}, NALLengthSize: 4},
			{Codec: index.AAC, Language: "fin", AudioConfig: []byte{0x11, 0x90}, SampleRate: 48000, Channels: 2},
		},
	},
	Units: []index.Unit{
		{Time: 0, Duration: 40 * ms, Shown: 40 * ms, Offset: 4, Size: 1000, Key: true},
		{Time: 20 * ms, Duration: 21333 * time.Microsecond, Shown: 20 * ms, Offset: 1004, Size: 1, Track: 1},
		{Time: time.Second, Duration: 40 * ms, Shown: 1080 * ms, Offset: 2000, Size: 500, Key: true},
		{Time: 280 * time.Hour, Duration: index.MaxSpan, Shown: 280*time.Hour - index.MaxSpan, Offset: 1<<47 + 1, Size: index.MaxUnitSize, Key: true},
	},
	Keys: []index.Key{
		{Unit: 0, Shown: 40 * ms, Offset: 4, Size: 1000, PTS: 1<<33 - 1, HasPTS: true},
		{Unit: 2, Shown: 1080 * ms, Offset: 2000},
		{Unit: 3, Shown: 280*time.Hour - index.MaxSpan, Offset: 1<<47 + 1, Size: index.MaxUnitSize},
	},
	Runs: []index.Run{
		{Key: true, Shown: 40 * ms, Earliest: 20 * ms, Until: time.Second, Done: 960 * ms, Frames: 1 << 24, Bytes: 1 << 47, FirstBytes: 1 << 25, To: 1},
		{Time: 280 * time.Hour, Shown: -ms, Earliest: 281 * time.Hour, Until: 282 * time.Hour, Done: 283 * time.Hour, Frames: 1, Bytes: 1, FirstBytes: 1, To: 2},
		{Track: 1, Key: true, Until: ms, Frames: 2, Bytes: 9, FirstBytes: 4, From: 1 << 47, To: 1<<47 + 1, PID: 0x1ffe, Skip: 1 << 17},
	},
}

func write(t filmtest.T, film filmtest.Film, spillDir string) []byte {
	t.Helper()
	var stored filmtest.Buffer
	w := index.NewWriter(&stored, spillDir)
	keys := film.Keys
	for i, u := range film.Units {
		err := w.Add(u)
		if err == nil && len(keys) > 0 && keys[0].Unit == int64(i) {
			err, keys = w.MarkKey(keys[0]), keys[1:]
		}
		if err != nil {
			t.Fatalf("unit %d: %v", i, err)
		}
	}
	// An indexer sends the runs of its tracks mixed.
	for _, r := range slices.SortedStableFunc(slices.Values(film.Runs), func(a, b index.Run) int { return cmp.Compare(a.Time, b.Time) }) {
		if err := w.AddRun(r); err != nil {
			t.Fatalf("%v", err)
		}
	}
	size, err := w.Finish(film.Film)
	if err := errors.Join(err, w.Close()); err != nil || size != int64(len(stored)) {
		t.Fatalf("Finish reports %d of %d bytes and the error %v", size, len(stored), err)
	}
	return stored
}

func open(stored []byte) (*index.Index, error) {
	return index.Open(bytes.NewReader(stored), int64(len(stored)))
}

var create = flag.Bool("create", false, "write the fixture of the current version, if there is none")

// Stored indexes outlive releases, so a fixture is never written again.
func TestVersion1KeepsOpening(t *testing.T) {
	const path = "testdata/version1.idx"
	stored, err := os.ReadFile(path)
	if errors.Is(err, os.ErrNotExist) && *create {
		stored = write(t, sample, "")
		err = os.WriteFile(path, stored, 0o600)
	}
	if err != nil {
		t.Fatal(err)
	}
	if got := filmtest.Load(t, stored); !reflect.DeepEqual(got, sample) {
		t.Errorf("the fixture reads as\n%+v, want\n%+v", got, sample)
	}
}

func TestWhatIsWrittenIsReadBack(t *testing.T) {
	testtool.Property(t, func(t *rapid.T) {
		micros := func(name string, low, high time.Duration) time.Duration {
			return time.Duration(rapid.Int64Range(low.Microseconds(), high.Microseconds()).Draw(t, name)) * time.Microsecond
		}
		want := filmtest.Film{Film: sample.Film, Keys: []index.Key{}}
		want.Tracks = slices.Repeat(sample.Tracks[:1], index.MaxTracks)
		var due time.Duration
		for i := range rapid.Int64Range(1, 30).Draw(t, "units") {
			due += micros("step", 0, index.MaxTime/30)
			u := index.Unit{
				Time: due, Duration: micros("duration", 0, index.MaxSpan), Shown: due + micros("lag", -index.MaxSpan, index.MaxSpan),
				Offset: rapid.Int64Range(0, index.MaxOffset-1).Draw(t, "offset"), Size: rapid.IntRange(1, index.MaxUnitSize).Draw(t, "size"),
				Track: rapid.IntRange(0, index.MaxTracks-1).Draw(t, "track"), Key: rapid.Bool().Draw(t, "key"),
			}
			want.Units = append(want.Units, u)
			if n := len(want.Keys); u.Key && (n == 0 || u.Shown > want.Keys[n-1].Shown) {
				pts := rapid.Int64Range(0, 1<<33-1).Draw(t, "PTS")
				want.Keys = append(want.Keys, index.Key{Unit: i, Shown: u.Shown, Offset: u.Offset, Size: u.Size, PTS: pts, HasPTS: pts > 0})
			}
		}
		if got := filmtest.Load(t, write(t, want, "")); !reflect.DeepEqual(got, want) {
			t.Fatalf("read back\n%+v, want\n%+v", got, want)
		}
	})
}

func TestSeek(t *testing.T) {
	stored := write(t, sample, "")
	x, err := open(stored)
	if err != nil {
		t.Fatal(err)
	}
	for _, c := range []struct {
		position time.Duration
		unit     int64
		at       time.Duration
	}{
		{-time.Second, 0, 0},
		{0, 0, 0},
		{time.Second - 1, 0, 0},
		{time.Second, 2, time.Second},
		{time.Hour, 2, time.Second},
		{300 * time.Hour, 3, sample.Keys[2].Shown - sample.Start},
	} {
		if unit, at, err := x.Seek(bytes.NewReader(stored), c.position); unit != c.unit || at != c.at || err != nil {
			t.Errorf("Seek(%v) = %d, %v, %v; want %d, %v", c.position, unit, at, err, c.unit, c.at)
		}
	}
}

func TestOnlyTheEndOfTheFilmIsEOF(t *testing.T) {
	stored := write(t, sample, "")
	x, err := open(stored)
	if err != nil {
		t.Fatal(err)
	}
	into := make([]index.Unit, 3)
	if n, err := x.ReadUnits(bytes.NewReader(stored), 3, into); n != 1 || err != nil || into[0] != sample.Units[3] {
		t.Errorf("the last page has %d units and the error %v", n, err)
	}
	if n, err := x.ReadUnits(bytes.NewReader(stored), 4, into); n != 0 || !errors.Is(err, io.EOF) {
		t.Errorf("past the end there are %d units and the error %v", n, err)
	}
	if _, err := x.ReadUnits(bytes.NewReader(stored[:50]), 0, into); !errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, io.EOF) {
		t.Errorf("a short reader gives the error %v", err)
	}
}

func TestOpenNoticesDamage(t *testing.T) {
	stored := write(t, sample, "")
	for size := range len(stored) {
		if _, err := open(stored[:size]); !errors.Is(err, index.ErrDamaged) {
			t.Fatalf("cut to %d bytes, the error is %v", size, err)
		}
	}
	records := 24*len(sample.Units) + 32*len(sample.Keys) + 63*len(sample.Runs)
	for at := range stored {
		if at >= 36 && at < 36+records {
			continue
		}
		want := index.ErrDamaged
		if at >= 8 && at < 12 {
			want = index.ErrVersion
		}
		damaged := slices.Clone(stored)
		damaged[at] ^= 0x10
		if _, err := open(damaged); !errors.Is(err, want) {
			t.Fatalf("with byte %d changed the error is %v, want %v", at, err, want)
		}
	}
}

// reseal mends the checksum, so that damage reaches the code behind it.
func reseal(stored []byte) []byte {
	if len(stored) < 36 {
		return stored
	}
	stored = slices.Clone(stored)
	described := min(int(binary.BigEndian.Uint32(stored[12:])), len(stored))
	covered := slices.Concat(stored[:32], stored[len(stored)-described:])
	binary.BigEndian.PutUint32(stored[32:], crc32.Checksum(covered, crc32.MakeTable(crc32.Castagnoli)))
	return stored
}

func wantSoundOrDamaged(t filmtest.T, stored []byte) {
	t.Helper()
	stored = reseal(stored)
	failed := func(err error) bool {
		if err != nil && !errors.Is(err, index.ErrDamaged) && !errors.Is(err, index.ErrVersion) {
			t.Fatalf("the error is %v", err)
		}
		return err != nil
	}
	x, err := open(stored)
	if failed(err) {
		return
	}
	r := bytes.NewReader(stored)
	var one [1]index.Unit
	for i := range x.Len() {
		_, err := x.ReadUnits(r, i, one[:])
		if u := one[0]; !failed(err) && (u.Track >= len(x.Film.Tracks) || u.Size < 1 || u.Size > index.MaxUnitSize || u.Offset < 0) {
			t.Fatalf("unit %d is %+v", i, u)
		}
	}
	for track := range x.Film.Tracks {
		var run [1]index.Run
		for i := range x.RunCount(track) {
			_, err := x.ReadRuns(r, track, i, run[:])
			if got := run[0]; !failed(err) && (got.Track != track || got.Frames < 1 || got.To <= got.From || got.Until <= got.Earliest) {
				t.Fatalf("run %d of track %d is %+v", i, track, got)
			}
		}
	}
	if unit, at, err := x.Seek(r, time.Hour); !failed(err) && (unit < 0 || unit > max(x.Len()-1, 0) || at < 0 || at > time.Hour) {
		t.Fatalf("Seek gives unit %d of %d, at %v", unit, x.Len(), at)
	}
}

func TestADamagedIndexGivesSoundUnitsOrAnError(t *testing.T) {
	stored := write(t, sample, "")
	testtool.Property(t, func(t *rapid.T) { wantSoundOrDamaged(t, filmtest.Damage(t, stored)) })
}

func FuzzOpen(f *testing.F) {
	f.Add(write(f, sample, ""))
	f.Fuzz(func(t *testing.T, stored []byte) { wantSoundOrDamaged(t, stored) })
}
