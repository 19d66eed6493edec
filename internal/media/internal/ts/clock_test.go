package ts

import (
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/spancast/spancast/internal/media/internal/filmtest"
	"github.com/spancast/spancast/internal/testtool"
)

const ms = time.Millisecond

// wantSteadyKeys checks that n key frames are due a second apart, whatever the clock did between them.
func wantSteadyKeys(t filmtest.T, film filmtest.Film, n int) {
	t.Helper()
	if len(film.Keys) != n {
		t.Fatalf("%d keys, want %d", len(film.Keys), n)
	}
	for i := 1; i < n; i++ {
		if gap := film.Keys[i].Shown - film.Keys[i-1].Shown; (gap - time.Second).Abs() > 100*ms {
			t.Fatalf("key %d is due %v after the one before", i, gap)
		}
	}
}

func join(parts ...stream) (data []byte, frames int) {
	for _, part := range parts {
		data, frames = append(data, part.bytes()...), frames+part.frames
	}
	return data, frames
}

func TestPaceStaysSteady(t *testing.T) {
	const hour = time.Hour
	for name, parts := range map[string][]stream{
		"one clock":           {{frames: 250}},
		"across the wrap":     {{frames: 250, start: wrapTime - 5*time.Second}},
		"no PCR":              {{frames: 250, noPCR: true}},
		"no PCR for long":     {{frames: 3000, noPCR: true}},
		"no PCR at the wrap":  {{frames: 250, noPCR: true, start: wrapTime - 5*time.Second}},
		"a stuck PCR":         {{frames: 250, stuckPCR: true}},
		"no stamps":           {{frames: 250, noStamps: true}},
		"the same file twice": {{frames: 100}, {frames: 100}},
		"twice with no PCR":   {{frames: 100, noPCR: true}, {frames: 100, noPCR: true}},
		"a jump of an hour":   {{frames: 100}, {frames: 100, start: hour}},
		"a pause of 3 s":      {{frames: 100}, {frames: 100, start: 7 * time.Second}},
		"an announced jump":   {{frames: 100}, {frames: 100, start: 4600 * ms, announced: true}},
		"other PIDs":          {{frames: 100}, {frames: 100, start: hour, pid: 0x200}},
		"another bit rate":    {{frames: 100, packets: 40}, {frames: 100, packets: 4}, {frames: 100, packets: 40}},
		"the PCR stops":       {{frames: 100}, {frames: 100, start: 4 * time.Second, noPCR: true, packets: 12}},
		"the PCR starts":      {{frames: 100, noPCR: true}, {frames: 100, start: hour, packets: 12}},
		"the PCR takes a break": {
			{frames: 100, packets: 3}, {frames: 75, start: 4 * time.Second, noPCR: true, packets: 9}, {frames: 100, start: 7 * time.Second},
		},
	} {
		t.Run(name, func(t *testing.T) {
			data, frames := join(parts...)
			film := parser.Index(t, data)
			wantEveryPacket(t, film, data)
			wantSteadyKeys(t, film, frames/25)
			wantLength(t, film, time.Duration(frames)*frameTime, 200*ms)
		})
	}
}

func TestAStrayFirstPCRCausesNoStall(t *testing.T) {
	data, _ := join(stream{frames: 1}, stream{frames: 100, start: 30 * time.Second})
	wantLength(t, parser.Index(t, data), 4*time.Second, 300*ms)
}

func TestSlowPicturesKeepTheirPace(t *testing.T) {
	for _, s := range []stream{{frames: 20}, {frames: 20, noPCR: true}, {frames: 2}, {frames: 2, noPCR: true}} {
		s.step, s.packets = 5*time.Second, 50
		wantLength(t, parser.Index(t, s.bytes()), time.Duration(s.frames)*s.step, 500*ms)
	}
}

func TestAFilmLongerThanTheClocksCycle(t *testing.T) {
	s := stream{frames: 28 * 360, step: 10 * time.Second, start: wrapTime - 5*time.Second}
	film := parser.Index(t, s.bytes())
	wantLength(t, film, 28*time.Hour, time.Minute)
	for i := 2; i < len(film.Keys); i++ {
		if gap := film.Keys[i].Shown - film.Keys[i-1].Shown; gap != 25*s.step {
			t.Fatalf("key %d is due %v after the one before", i, gap)
		}
	}
}

func TestPacketsBetweenPCRsAreSpreadEvenly(t *testing.T) {
	film := parser.Index(t, stream{frames: 10, step: time.Second, packets: 200}.bytes())
	for i, u := range film.Units[1 : len(film.Units)-1] {
		if u.Duration != 50*ms || u.Size != 10*packetSize {
			t.Fatalf("unit %d is %+v, want ten packets in 50ms", i+1, u)
		}
	}
}

func TestSoundKeepsTimeWhenVideoEndsAndThereIsNoPCR(t *testing.T) {
	data := slices.Concat(patOf(1, 0x101), sectionPackets(0x101, pmtOf(1, nullPID, entryOf(0x1b, 0x100), entryOf(0x0f, 0x102))))
	for i := range 500 {
		if i < 100 {
			data = append(data, stream{pid: 0x100, step: frameTime, noPCR: true, packets: 20}.frame(i)...)
		}
		data = append(data, packetOf(0x102, true, nil, pesOf(time.Duration(i)*frameTime))...)
	}
	// The second that it takes to notice the silence passes at the pace of the video.
	wantLength(t, parser.Index(t, data), 19500*ms, 600*ms)
}

func TestAStampThatStepsBackIsNoBreak(t *testing.T) {
	data := stream{frames: 1, noPCR: true, packets: 9}.bytes()
	for i := range 99 {
		shown := i + [...]int{3, 0, 0}[i%3]
		data = append(data, stream{pid: 0x100, step: frameTime, noPCR: true, noKey: true, packets: 9}.frame(shown)...)
	}
	wantLength(t, parser.Index(t, data), 4*time.Second, 200*ms)
}

func TestAnyJoinOfFilmsPlaysEachInTurn(t *testing.T) {
	testtool.Property(t, func(t *rapid.T) {
		var parts []stream
		end := time.Duration(rapid.Int64Range(0, int64(wrapTime/ms)).Draw(t, "start")) * ms
		for range rapid.IntRange(1, 4).Draw(t, "parts") {
			// No sum of these jumps is under a second, which could not be told from a pause.
			jump := time.Duration(rapid.IntRange(-2000, 2000).Draw(t, "jump")) * 5 * time.Second
			part := stream{
				frames:    25 * rapid.IntRange(1, 4).Draw(t, "seconds"),
				start:     (end + jump + wrapTime) % wrapTime,
				packets:   rapid.IntRange(3, 12).Draw(t, "packets"),
				pid:       rapid.SampledFrom([]int{0x100, 0x200}).Draw(t, "PID"),
				noPCR:     rapid.Bool().Draw(t, "no PCR"),
				announced: rapid.Bool().Draw(t, "announced"),
			}
			parts, end = append(parts, part), part.start+time.Duration(part.frames)*frameTime
		}
		data, frames := join(parts...)
		padding := rapid.SampledFrom([][2]int{{0, 0}, {4, 0}, {0, 16}}).Draw(t, "padding")
		data = restride(data, make([]byte, padding[0]), make([]byte, padding[1]))
		film := parser.Index(t, data)
		wantEveryPacket(t, film, data)
		wantSteadyKeys(t, film, frames/25)
	})
}
