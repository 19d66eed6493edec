package mp4

import (
	"fmt"
	"slices"

	"github.com/spancast/spancast/internal/media/internal/source"
)

// chooseTracks leaves in m.tracks those that will be streamed, the main video first, and
// surveys them.
func (m *movie) chooseTracks() error {
	if err := m.checkIDs(); err != nil {
		return err
	}
	for _, t := range m.tracks {
		if err := m.examine(t); err != nil {
			return err
		}
	}
	main := m.mainVideo()
	if main != nil && main.obstacle != "" {
		return source.Refuse("The video cannot be streamed, because it %s.", main.obstacle)
	}
	var kept []*track
	for _, t := range m.tracks {
		if t.restarts && t.obstacle == "" {
			m.note(t, "has times that start over, and its parts are played one after another")
		}
		switch {
		case t == main:
			kept = slices.Insert(kept, 0, t)
		case t.obstacle == "":
			kept = append(kept, t)
		default:
			m.note(t, "is left out, because it "+t.obstacle)
		}
	}
	if len(kept) == 0 {
		return m.nothingLeft()
	}
	m.tracks = kept
	return nil
}

// checkIDs matters only to fragments, which name their track by its ID.
func (m *movie) checkIDs() error {
	for i, t := range m.tracks {
		if m.fragmented && slices.ContainsFunc(m.tracks[:i], func(other *track) bool { return other.id == t.id }) {
			return source.Refuse("Track %d has the ID of an earlier track.", t.number)
		}
	}
	return nil
}

// examine finds the obstacles that only a track's samples show.
func (m *movie) examine(t *track) error {
	if t.Video && m.chapters[t.id] {
		t.incidental, t.obstacle = true, "holds chapter pictures"
		return nil
	}
	if t.obstacle != "" {
		return m.checkCoverArt(t)
	}
	if err := m.readEdits(t); err != nil {
		return err
	}
	if err := m.surveyTrack(t); err != nil {
		return err
	}
	switch {
	case t.survey.first.size == 0:
		t.incidental, t.obstacle = true, "has no samples"
	case !t.survey.shown:
		t.incidental, t.obstacle = true, "has an edit list that shows none of its samples"
	case t.Video && !source.Complete(t.Codec, t.ParameterSets):
		return m.takeParameterSets(t)
	case t.InBand:
		return m.checkInBand(t)
	}
	return nil
}

// checkCoverArt keeps one picture in another codec from barring the sound that it goes with.
func (m *movie) checkCoverArt(t *track) error {
	if !t.Video || m.fragmented {
		return nil
	}
	sizes := m.sampleSizes(t.stbl)
	if sizes.count == 1 {
		t.incidental, t.obstacle = true, "is cover art that "+t.obstacle
	}
	return sizes.err
}

// mainVideo returns the first enabled track of moving pictures, else the first, else nil.
func (m *movie) mainVideo() (main *track) {
	for _, t := range m.tracks {
		if t.Video && !t.incidental && (main == nil || t.enabled && !main.enabled) {
			main = t
		}
	}
	return main
}

func (m *movie) nothingLeft() error {
	if len(m.tracks) == 0 {
		return source.Refuse("The film has no tracks.")
	}
	t := m.tracks[max(0, slices.IndexFunc(m.tracks, func(t *track) bool { return t.handler.is("soun") }))]
	return source.Refuse("No track can be streamed: track %d %s.", t.number, t.obstacle)
}

func (m *movie) note(t *track, what string) {
	m.notes = append(m.notes, fmt.Sprintf("Track %d %s.", t.number, what))
}
