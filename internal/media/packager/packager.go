// Package packager makes HLS (RFC 8216) and DASH (ISO/IEC 23009-1) from a stored film and its
// index. Both use the same fragmented MP4 segments, which hold one track each.
//
// It keeps no state and does no I/O beyond the readers it is given. The same input gives the
// same bytes. Manifests and playlists are made from the index's runs alone.
package packager

import (
	"io"

	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/media/index"
)

// Format changes whenever the same input would give other bytes. Callers cache output under it.
const Format = 1

// MaxSegmentSize bounds a segment, and so the memory that making one takes.
const MaxSegmentSize = 128 << 20

// Rendition is one stored file of an asset. Master and MPD do not use Media.
type Rendition struct {
	Name              string
	Index             *index.Index
	IndexBytes, Media io.ReaderAt
}

// File makes a child: the manifests name it as base + RENDITION + "/" + name. A name that the
// rendition does not have is a fault.UnknownAsset, and a film that cannot be packaged a
// fault.NotStreamable. Errors of the readers are passed on.
func File(r Rendition, name string) ([]byte, error) {
	c, ok := parseChild(name)
	if !ok {
		return nil, noSuchFile(name)
	}
	tracks, err := openTracks(r)
	if err != nil {
		return nil, err
	}
	for _, t := range tracks {
		if t.stem == c.stem {
			return t.file(c, tracks)
		}
	}
	return nil, noSuchFile(name)
}

func (t *track) file(c child, all []*track) ([]byte, error) {
	switch c.kind {
	case initKind:
		return t.initSegment(), nil
	case segmentKind:
		return t.segment(c)
	case iframeKind:
		return t.iframe(c)
	}
	if err := survey(all); err != nil {
		return nil, err
	}
	if c.kind == iframesKind {
		return t.mediaPlaylist(t.iframes, iframeKind), nil
	}
	return t.mediaPlaylist(t.segments, segmentKind), nil
}

func noSuchFile(name string) error {
	return fault.New(fault.UnknownAsset, "the rendition has no file %.64q", name)
}

// Check returns nil if film can be packaged, and else a fault.NotStreamable that gives the reason
// in a sentence. A segment beyond MaxSegmentSize shows only when a manifest is made.
func Check(film *index.Film) error {
	_, err := chooseTracks(film)
	return err
}
