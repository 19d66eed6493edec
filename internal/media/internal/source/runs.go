package source

import (
	"time"

	"github.com/spancast/spancast/internal/media/index"
)

// soundRun is the length of a run of sound.
const soundRun = time.Second

// Frame is a coded frame of one track. Its fields mean what those of an index.Run do.
type Frame struct {
	Time, Shown, Duration time.Duration
	Size                  int
	Key                   bool
	From, To              int64
	PID                   uint16
	Skip                  int
}

// Grouper gathers the frames of one track into runs. It leaves out those before the first key frame.
type Grouper struct {
	Track int
	Video bool
	Emit  func(index.Run) error

	started bool
	origin  time.Duration // the time of the first frame
	run     index.Run     // open when it has frames
}

// Add takes the track's next frame.
func (g *Grouper) Add(f Frame) error {
	if !g.started {
		if g.started, g.origin = f.Key, f.Time; !f.Key {
			return nil
		}
	}
	if g.Video && f.Key || !g.Video && (f.Time-g.origin)/soundRun != (g.run.Time-g.origin)/soundRun {
		if err := g.Close(); err != nil {
			return err
		}
	}
	r := &g.run
	if r.Frames == 0 {
		*r = index.Run{
			Track: g.Track, Key: f.Key, Time: f.Time, Shown: f.Shown, Earliest: f.Shown,
			FirstBytes: f.Size, From: f.From, PID: f.PID, Skip: f.Skip,
		}
	}
	r.Earliest, r.Until, r.Done = min(r.Earliest, f.Shown), max(r.Until, f.Shown+f.Duration), f.Time+f.Duration
	r.Frames, r.Bytes, r.To = r.Frames+1, r.Bytes+int64(f.Size), f.To
	return nil
}

// Close ends the open run, if there is one. The next frame starts another.
func (g *Grouper) Close() error {
	run := g.run
	if g.run.Frames = 0; run.Frames == 0 {
		return nil
	}
	return g.Emit(run)
}
