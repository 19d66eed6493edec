package packager

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spancast/spancast/internal/media/index"
)

// playlistHead has the version that EXT-X-MAP needs (RFC 8216 §7).
const playlistHead = "#EXTM3U\n#EXT-X-VERSION:6\n"

// Master makes index.m3u8. base is a relative folder such as "VERSION/", put before every child
// URL. Renditions that cannot be packaged are left out; if none is left the error names why.
func Master(base string, renditions []Rendition) ([]byte, error) {
	kept, err := surveyAll(renditions)
	if err != nil {
		return nil, err
	}
	m := master{base: base, voices: voicesOf(kept)}
	independent := "#EXT-X-INDEPENDENT-SEGMENTS\n"
	for _, tracks := range kept {
		if m.addRendition(tracks); tracks[0].openGOP {
			independent = ""
		}
	}
	return slices.Concat([]byte(playlistHead+independent), m.media.Bytes(), m.variants.Bytes(), m.iframes.Bytes()), nil
}

// master is a master playlist in the making.
type master struct {
	base   string
	voices []*voice
	// groups holds a track for each voice, since all groups must have the same members (RFC 8216
	// §4.3.4.1.1). Those of AAC alone depart from that, or a player with no other codec would have none.
	groups                   [][]*track
	media, variants, iframes bytes.Buffer
}

func (m *master) url(t *track, kind childKind) string {
	return folderOf(m.base, t.rendition.Name) + t.child(kind, 0)
}

// addRendition adds a variant for each codec of the rendition's sound, so that a player which
// lacks one codec can still take another. If all of them need more than AAC, it adds one with
// only the voices that have that.
func (m *master) addRendition(tracks []*track) {
	main, sounds := tracks[0], tracks
	if main.Video {
		fmt.Fprintf(&m.iframes, "#EXT-X-I-FRAME-STREAM-INF:BANDWIDTH=%d,AVERAGE-BANDWIDTH=%d,CODECS=\"%s\"%s,URI=\"%s\"\n",
			main.iframes.peak, main.iframes.mean, main.codecs, main.resolution(), m.url(main, iframesKind))
		if sounds = tracks[1:]; len(m.voices) == 0 {
			m.addVariant(main, nil)
		} else if len(sounds) == 0 {
			sounds = m.voices[0].tracks[:1]
		}
	}
	var groups [][]*track
	for _, like := range sounds {
		groups = append(groups, m.groupFor(like.Codec, like.rendition.Name))
	}
	if (main.Video || slices.ContainsFunc(sounds, isAAC)) && !slices.ContainsFunc(groups, allAAC) {
		groups = append(groups, slices.DeleteFunc(m.groupFor(index.AAC, main.rendition.Name), notAAC))
	}
	for i, group := range groups {
		if len(group) > 0 && indexOfGroup(groups, group) == i {
			m.addVariant(main, group)
		}
	}
}

func (m *master) groupFor(codec index.Codec, rendition string) (group []*track) {
	for _, v := range m.voices {
		group = append(group, v.nearest(codec, rendition))
	}
	return group
}

func isAAC(t *track) bool { return t.Codec == index.AAC }

func notAAC(t *track) bool { return !isAAC(t) }

func allAAC(group []*track) bool { return !slices.ContainsFunc(group, notAAC) }

func indexOfGroup(groups [][]*track, group []*track) int {
	return slices.IndexFunc(groups, func(g []*track) bool { return slices.Equal(g, group) })
}

func (m *master) addVariant(main *track, group []*track) {
	var peak, mean int64
	var codecs []string
	for _, t := range group {
		if peak, mean = max(peak, t.segments.peak), max(mean, t.segments.mean); !slices.Contains(codecs, t.codecs) {
			codecs = append(codecs, t.codecs)
		}
	}
	var more string
	if main.Video {
		peak, mean, codecs = peak+main.segments.peak, mean+main.segments.mean, slices.Insert(codecs, 0, main.codecs)
		if more = main.resolution(); main.frameRate > 0 {
			more += fmt.Sprintf(",FRAME-RATE=%.3f", main.frameRate)
		}
	} else {
		main = group[0]
	}
	if len(group) > 1 || len(group) == 1 && main.Video {
		more += fmt.Sprintf(",AUDIO=\"audio%d\"", m.groupNumber(group))
	}
	fmt.Fprintf(&m.variants, "#EXT-X-STREAM-INF:BANDWIDTH=%d,AVERAGE-BANDWIDTH=%d,CODECS=\"%s\"%s\n%s\n",
		peak, mean, strings.Join(codecs, ","), more, m.url(main, playlistKind))
}

// groupNumber lists the group, unless that is done already.
func (m *master) groupNumber(group []*track) int {
	if i := indexOfGroup(m.groups, group); i >= 0 {
		return i + 1
	}
	m.groups = append(m.groups, group)
	for i, t := range group {
		v, more := m.voiceOf(t), ""
		if v.tag != "" {
			more = `,LANGUAGE="` + v.tag + `"`
		}
		if i == 0 {
			more += ",DEFAULT=YES"
		}
		// Those that a player may pick by itself must differ in language (RFC 8216 §4.3.4.1.1).
		if slices.IndexFunc(group, func(other *track) bool { return m.voiceOf(other).tag == v.tag }) == i {
			more += ",AUTOSELECT=YES"
		}
		fmt.Fprintf(&m.media, "#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID=\"audio%d\",NAME=\"%s\"%s,CHANNELS=\"%d\",URI=\"%s\"\n",
			len(m.groups), v.name, more, t.Channels, m.url(t, playlistKind))
	}
	return len(m.groups)
}

func (m *master) voiceOf(t *track) *voice {
	return m.voices[slices.IndexFunc(m.voices, func(v *voice) bool { return slices.Contains(v.tracks, t) })]
}

func (t *track) resolution() string {
	if t.Width <= 0 || t.Height <= 0 {
		return ""
	}
	return fmt.Sprintf(",RESOLUTION=%dx%d", t.Width, t.Height)
}

// mediaPlaylist lists l, whose entries are files of the given kind.
func (t *track) mediaPlaylist(l listing, kind childKind) []byte {
	b := fmt.Appendf([]byte(playlistHead), "#EXT-X-TARGETDURATION:%d\n#EXT-X-PLAYLIST-TYPE:VOD\n", int64(l.target/time.Second))
	if kind == iframeKind {
		b = append(b, "#EXT-X-I-FRAMES-ONLY\n"...)
	}
	b = fmt.Appendf(b, "#EXT-X-MAP:URI=\"%s\"\n", t.child(initKind, 0))
	for _, e := range l.entries {
		b = fmt.Appendf(b, "#EXTINF:%.6f,\n%s\n", t.duration(e.length).Seconds(), t.child(kind, e.number))
	}
	return append(b, "#EXT-X-ENDLIST\n"...)
}
