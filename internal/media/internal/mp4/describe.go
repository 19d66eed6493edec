package mp4

import (
	"bytes"
	"fmt"
	"slices"

	"github.com/spancast/spancast/internal/media/index"
	"github.com/spancast/spancast/internal/media/internal/source"
)

// coding is what one sample entry says.
type coding struct {
	index.Track
	obstacle string
}

func codedAs(name string) coding { return coding{obstacle: "is coded as " + name} }

// continues reports whether a decoder that was set up for c can also take samples of next.
func (c coding) continues(next coding) bool {
	return c.Codec == next.Codec && c.NALLengthSize == next.NALLengthSize && bytes.Equal(c.AudioConfig, next.AudioConfig) &&
		(c.InBand && next.InBand || slices.EqualFunc(c.ParameterSets, next.ParameterSets, bytes.Equal))
}

// describe fills in the codec of a sound or video track, or its obstacle.
func (m *movie) describe(t *track) error {
	stsd := m.open(t.stbl, "stsd")
	count := stsd.u32()
	if stsd.err != nil {
		return stsd.err
	}
	if count > maxDescriptions {
		return source.Refuse("Track %d has more than %d sample descriptions.", t.number, maxDescriptions)
	}
	var first coding
	w := m.children(stsd.box.skip(8))
	for i := range max(count, 1) {
		if !w.next() {
			return firstError(w.err, stsd.box.damaged("lacks a sample description"))
		}
		c, err := m.readEntry(t, w.box, stsd.version)
		if err != nil {
			return err
		}
		if i == 0 {
			first = c
		}
		if c.obstacle == "" && !first.continues(c) {
			c.obstacle = fmt.Sprintf("changes its %s settings in mid-film", codecName(w.box.kind))
		}
		if t.obstacle = c.obstacle; t.obstacle != "" {
			return nil
		}
	}
	first.Language, first.Turn = t.Language, t.Turn
	t.Track = first.Track
	return nil
}

func (m *movie) readEntry(t *track, entry box, stsdVersion uint8) (c coding, err error) {
	switch tag := string(entry.kind[:]); {
	case t.Video && (tag == "avc1" || tag == "avc3"):
		c, err = m.readVideo(entry, index.H264)
	case t.Video && (tag == "hvc1" || tag == "hev1"):
		c, err = m.readVideo(entry, index.H265)
	case !t.Video && tag == "mp4a":
		c, err = m.readSound(entry, stsdVersion)
	case tag == "mp4v":
		object, _, err := m.readESDS(entry.skip(videoEntrySize))
		return codedAs(objectName(object)), err
	case tag == "encv" || tag == "drmi":
		return m.encrypted(entry.skip(videoEntrySize))
	case tag == "enca" || tag == "drms":
		return m.encrypted(entry.skip(soundEntrySize))
	default:
		return codedAs(codecName(entry.kind)), nil
	}
	if err != nil {
		return coding{}, err
	}
	external, err := m.isExternal(t, entry)
	if external {
		c.obstacle = "keeps its samples in another file"
	}
	return c, err
}

func (m *movie) encrypted(entry box) (coding, error) {
	frma, err := m.peek(entry, "sinf", "frma")
	if err != nil || frma.size() < 4 {
		return coding{obstacle: "is encrypted"}, err
	}
	var original fourCC
	f := m.fields(frma)
	be.PutUint32(original[:], f.u32())
	return coding{obstacle: "is encrypted " + codecName(original)}, f.err
}

// isExternal reports whether entry's data reference leads out of the file, as in a QuickTime
// reference movie. Its offsets would then select the wrong bytes.
func (m *movie) isExternal(t *track, entry box) (bool, error) {
	const selfContained = 1
	f := m.fields(entry)
	f.skip(6)
	reference := int(f.u16())
	dref, err := m.find(t.trak, "mdia", "minf", "dinf", "dref")
	w := m.children(dref.skip(8))
	for w.next() {
		// A reference that names no place can only mean this file, whatever its flags.
		if w.seen == reference && w.box.size() > 4 {
			target := m.fullBox(w.box)
			return target.flags&selfContained == 0, target.err
		}
	}
	return false, firstError(f.err, err, w.err)
}
