package packager

import (
	"encoding/xml"
	"fmt"
	"math"
	"slices"
	"strconv"
	"time"
)

// MPD makes index.mpd, and takes what Master takes.
func MPD(base string, renditions []Rendition) ([]byte, error) {
	kept, err := surveyAll(renditions)
	if err != nil {
		return nil, err
	}
	var videos []*track
	var length, target time.Duration
	for _, tracks := range kept {
		if tracks[0].Video {
			videos = append(videos, tracks[0])
		}
		for _, t := range tracks {
			length, target = max(length, t.duration(t.mediaTime(t.until)-t.zero)), max(target, t.segments.target)
		}
	}
	p := period{ID: "film"}
	p.addSets(base, videos, adaptationSet{ContentType: "video", MimeType: "video/mp4"})
	for i, v := range voicesOf(kept) {
		role := &property{"urn:mpeg:dash:role:2011", "main"}
		if i > 0 {
			role.Value = "alternate"
		}
		p.addSets(base, v.tracks, adaptationSet{ContentType: "audio", MimeType: "audio/mp4", Language: v.tag, Label: v.name, Role: role})
	}
	// At the peak rate, any segment arrives within the longest time that the peak is measured over.
	text, err := xml.MarshalIndent(mpd{
		Profiles: "urn:mpeg:dash:profile:isoff-live:2011", Type: "static",
		Duration: xmlDuration(length), MinBufferTime: xmlDuration(target * 3 / 2), Period: p,
	}, "", " ")
	if err != nil {
		return nil, fmt.Errorf("write MPD: %w", err)
	}
	return slices.Concat([]byte(xml.Header), text, []byte("\n")), nil
}

func xmlDuration(d time.Duration) string {
	return "PT" + strconv.FormatFloat(float64(d.Microseconds())/1e6, 'f', -1, 64) + "S"
}

// addSets adds a set like the given one for each group of tracks that a player can switch between.
func (p *period) addSets(base string, tracks []*track, like adaptationSet) {
	for i, first := range tracks {
		switchable := func(t *track) bool {
			return t.Codec == first.Codec && t.Channels == first.Channels && t.SampleRate == first.SampleRate
		}
		if slices.ContainsFunc(tracks[:i], switchable) {
			continue
		}
		set := like
		set.ID, set.Aligned, set.StartWithSAP = len(p.Sets)+1, true, 1
		for _, t := range tracks[i:] {
			if !switchable(t) {
				continue
			}
			set.Aligned = set.Aligned && slices.EqualFunc(t.segments.entries, first.segments.entries, func(a, b entry) bool {
				return a.start-t.zero == b.start-first.zero
			})
			if t.openGOP {
				set.StartWithSAP = 3
			}
			set.Representations = append(set.Representations, t.representation(base))
		}
		p.Sets = append(p.Sets, set)
	}
}

func (t *track) representation(base string) representation {
	folder := folderOf(base, t.rendition.Name)
	r := representation{
		ID: escape(t.rendition.Name, "") + "-" + t.stem, Bandwidth: t.segments.peak, Codecs: t.codecs,
		Template: segmentTemplate{
			Timescale: t.timescale, Offset: t.zero, Timeline: timelineOf(t.segments.entries),
			Init: folder + t.child(initKind, 0), Media: folder + t.stem + "-$Time$.m4s",
		},
	}
	if t.Video {
		r.Width, r.Height, r.Aspect, r.FrameRate = t.Width, t.Height, fmt.Sprintf("%d:%d", t.aspect[0], t.aspect[1]), fraction(t.frameRate)
	} else {
		r.SampleRate, r.Channels = t.SampleRate, &property{"urn:mpeg:dash:23003:3:audio_channel_configuration:2011", strconv.Itoa(t.Channels)}
	}
	return r
}

func timelineOf(entries []entry) []timelineStep {
	steps := []timelineStep{{Start: entries[0].start, Length: entries[0].length}}
	for _, e := range entries[1:] {
		if last := &steps[len(steps)-1]; last.Length == e.length {
			last.Repeats++
		} else {
			steps = append(steps, timelineStep{Length: e.length})
		}
	}
	return steps
}

// fraction spells a frame rate, which an MPD cannot have with a decimal point.
func fraction(rate float64) string {
	const margin = 0.002
	whole, ntsc := math.Round(rate), math.Round(rate*1.001)
	switch {
	case rate < margin:
		return ""
	case math.Abs(rate-whole) < margin:
		return fmt.Sprintf("%.0f", whole)
	case math.Abs(rate*1.001-ntsc) < margin:
		return fmt.Sprintf("%.0f000/1001", ntsc)
	}
	return fmt.Sprintf("%.0f/1000", rate*1000)
}
