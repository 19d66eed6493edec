package mp4

import (
	"slices"

	"github.com/spancast/spancast/internal/media/index"
	"github.com/spancast/spancast/internal/media/internal/source"
)

// movie is what the moov box says, without the sample tables.
type movie struct {
	reader
	timescale  uint32
	fragmented bool
	defaults   map[uint32]sampleDefaults // by track ID, for fragments
	chapters   map[uint32]bool           // the IDs of tracks that title or picture chapters
	tracks     []*track
	notes      []string
	claimed    int64 // the bytes of all samples surveyed so far
	samples    int64 // and their number
}

// track is one trak box.
type track struct {
	index.Track
	number    int // its place in the file, from 1, which is how messages name it
	id        uint32
	enabled   bool
	handler   fourCC
	timescale uint32
	trak      box
	stbl      box
	// obstacle says why the track cannot be streamed, in words that follow "it".
	obstacle string
	// incidental is set when the track is no part of the film proper, so that losing it is no harm.
	incidental bool
	// restarts is set once its fragments' times have been seen to start over.
	restarts bool
	edit     edit
	survey   survey
}

func readMovie(r reader) (*movie, error) {
	moov, err := findMovie(r)
	if err != nil {
		return nil, err
	}
	m := &movie{reader: r, defaults: map[uint32]sampleDefaults{}, chapters: map[uint32]bool{}}
	w := r.children(moov)
	for err == nil && w.next() {
		switch string(w.box.kind[:]) {
		case "cmov":
			err = source.Refuse("The file has a compressed QuickTime header, which cannot be streamed.")
		case "mvhd":
			f := r.fullBox(w.box)
			m.timescale = afterDates(&f)
			err = f.err
		case "mvex":
			m.fragmented = true
			err = m.readDefaults(w.box)
		case "trak":
			err = m.readTrack(w.box)
		case "udta":
			err = m.noteCoverArt(w.box)
		}
	}
	return m, firstError(err, w.err)
}

func findMovie(r reader) (box, error) {
	w := r.top()
	for w.next() {
		if w.box.kind.is("moov") {
			return w.box, nil
		}
	}
	return box{}, firstError(w.err, source.Refuse("The file has no moov box, so it is an unfinished recording, a lone segment or no film at all."))
}

// afterDates returns the field that follows the two dates of an mvhd, tkhd or mdhd box.
func afterDates(f *fields) uint32 {
	f.versioned()
	f.versioned()
	return f.u32()
}

// readTurn goes on from the track ID of a tkhd box. It takes a copy, so that a box which ends
// before its matrix is no error.
func readTurn(tkhd fields) (turn [4]int32) {
	tkhd.skip(4)
	tkhd.versioned()
	tkhd.skip(16)
	turn[0], turn[1] = int32(tkhd.u32()), int32(tkhd.u32())
	tkhd.skip(4)
	turn[2], turn[3] = int32(tkhd.u32()), int32(tkhd.u32())
	if upright := turn[0] > 0 && turn[1] == 0 && turn[2] == 0 && turn[3] > 0; upright || tkhd.err != nil {
		return [4]int32{}
	}
	return turn
}

func (m *movie) readTrack(trak box) (err error) {
	if len(m.tracks) == maxTracks {
		return source.Refuse("The film has more than %d tracks.", maxTracks)
	}
	t := &track{number: len(m.tracks) + 1, trak: trak}

	tkhd := m.open(trak, "tkhd")
	t.id, t.enabled = afterDates(&tkhd), tkhd.flags&1 != 0
	t.Turn = readTurn(tkhd)

	mdhd := m.open(trak, "mdia", "mdhd")
	t.timescale = afterDates(&mdhd)
	mdhd.versioned() // the duration, which the samples tell better
	t.Language = language(mdhd.u16())

	hdlr := m.open(trak, "mdia", "hdlr")
	hdlr.skip(4)
	be.PutUint32(t.handler[:], hdlr.u32())
	t.Video = t.handler.is("vide")

	if err := firstError(tkhd.err, mdhd.err, hdlr.err, m.readChapters(trak)); err != nil {
		return err
	}
	m.tracks = append(m.tracks, t)
	if !t.Video && !t.handler.is("soun") {
		t.obstacle = "holds " + handlerName(t.handler)
		return nil
	}
	if t.timescale == 0 {
		return mdhd.box.damaged("has a time scale of zero")
	}
	if t.stbl, err = m.need(trak, "mdia", "minf", "stbl"); err != nil {
		return err
	}
	return m.describe(t)
}

func (m *movie) readChapters(trak box) error {
	chap, err := m.find(trak, "tref", "chap")
	f := m.fields(chap)
	for range min(chap.size()/4, maxTracks) {
		m.chapters[f.u32()] = true
	}
	return firstError(err, f.err)
}

// noteCoverArt looks among the iTunes tags, where a cover is kept when it is not a track.
func (m *movie) noteCoverArt(udta box) error {
	const note = "The cover art is left out."
	meta, err := m.peek(udta, "meta")
	if err != nil {
		return err
	}
	cover, err := m.peek(meta.skip(4), "ilst", "covr")
	if cover.present() && !slices.Contains(m.notes, note) {
		m.notes = append(m.notes, note)
	}
	return err
}

// language unpacks three five-bit letters. QuickTime's own numbers for languages are below 0x400.
func language(packed uint16) string {
	if packed == 0 {
		return "eng"
	}
	return source.Language([3]byte{byte(packed>>10&31) + 0x60, byte(packed>>5&31) + 0x60, byte(packed&31) + 0x60})
}
