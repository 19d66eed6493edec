package ts

import (
	"cmp"
	"slices"

	"github.com/spancast/spancast/internal/media/index"
	"github.com/spancast/spancast/internal/media/internal/source"
)

// demuxer finds the runs and the codec settings of the first video track and of the sound tracks.
type demuxer struct {
	layout   Layout
	tracks   []index.Track
	timeline timeline
	lanes    []*lane
	byPID    [nullPID + 1]*lane
}

// lane is what a demuxer keeps for a track of any kind.
type lane struct {
	track *index.Track
	// rank counts the tracks of the same codec before this one.
	rank     int
	pid      uint16
	gatherer gatherer
	// drain ends the frame that is being put together.
	drain    func() error
	timeline *timeline
	foothold foothold
	grouper  source.Grouper
	started  bool
}

func newDemuxer(sink source.Sink, layout Layout, tracks []index.Track) *demuxer {
	d := &demuxer{layout: layout, tracks: slices.Clone(tracks[:min(len(tracks), index.MaxTracks)]), timeline: timeline{sink: sink}}
	video := slices.IndexFunc(d.tracks, func(t index.Track) bool { return t.Video })
	ranks := map[index.Codec]int{}
	for i := range d.tracks {
		t := &d.tracks[i]
		l := &lane{track: t, rank: ranks[t.Codec], pid: t.PID, timeline: &d.timeline}
		l.grouper = source.Grouper{Track: i, Video: t.Video, Emit: func(r index.Run) error { return d.timeline.add(l.foothold.epoch, r) }}
		ranks[t.Codec]++
		switch {
		case i == video && (t.Codec == index.H264 || t.Codec == index.H265):
			followVideo(l)
		case soundParser(t.Codec) != nil:
			followSound(l)
		default:
			continue
		}
		d.lanes = append(d.lanes, l)
	}
	d.route()
	return d
}

func (d *demuxer) route() {
	for _, l := range d.lanes {
		if l.pid != nullPID {
			d.byPID[l.pid] = l
		}
	}
}

// follow moves each track to the stream of the same codec and rank in a new PMT, as joined files need.
func (d *demuxer) follow(tracks []index.Track) error {
	for _, l := range d.lanes {
		pid, rank := uint16(nullPID), 0
		for _, t := range tracks {
			if t.Codec != l.track.Codec {
				continue
			}
			if rank == l.rank {
				pid = t.PID
			}
			rank++
		}
		if pid == l.pid {
			continue
		}
		if err := l.flush(); err != nil {
			return err
		}
		if pid == nullPID && l.track.Video && slices.ContainsFunc(tracks, func(t index.Track) bool { return t.Video }) {
			l.obstruct("changes its codec in mid-film")
		}
		d.byPID[l.pid], l.pid = nil, pid
	}
	d.route()
	return nil
}

func (d *demuxer) feed(p *packet) error {
	if l := d.byPID[p.pid]; l != nil && l.track.Obstacle == "" {
		return l.gatherer.feed(p, d.layout.offset(p.number))
	}
	return nil
}

func (d *demuxer) finish() error {
	for _, l := range d.lanes {
		if err := l.flush(); err != nil {
			return err
		}
		switch scrambled := l.gatherer.scrambled; {
		case scrambled > maxMisfits || scrambled > 0 && !l.started:
			l.obstruct("is scrambled")
		case !l.started && l.track.Video:
			l.obstruct("has no key frame with a time stamp and parameter sets")
		case !l.started:
			l.obstruct("has no frame with a time stamp")
		}
	}
	return d.timeline.settle()
}

func (l *lane) obstruct(why string) { l.track.Obstacle = cmp.Or(l.track.Obstacle, why) }

// start is called at the first frame. A recording is often scrambled until its key arrives.
func (l *lane) start() { l.started, l.gatherer.scrambled = true, 0 }

func (l *lane) flush() error {
	if err := l.gatherer.flush(); err != nil {
		return err
	}
	if err := l.drain(); err != nil {
		return err
	}
	return l.grouper.Close()
}

// add takes a frame that is decoded at one time and shown at another, and lasts for length.
func (l *lane) add(f source.Frame, at, shown, length ticks) error {
	h := &l.foothold
	h.last, h.done, h.until = at, at+length, max(h.until, shown+length)
	if (h.done + h.epoch.shift).duration() > index.MaxTime {
		l.obstruct("has time stamps that run for too long")
		return nil
	}
	f.Time, f.Shown, f.Duration, f.PID = at.duration(), shown.duration(), length.duration(), l.pid
	return l.grouper.Add(f)
}
