package packager

import (
	"cmp"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"golang.org/x/text/language"

	"github.com/spancast/spancast/internal/media/index"
)

// voice is a choice of sound that a viewer has, with the tracks of all renditions that offer it.
// They differ in codec or bit rate, which is the player's choice.
type voice struct {
	name string
	// tag is the language as RFC 5646 has it, or empty.
	tag    string
	tracks []*track
}

// voicesOf matches sound tracks by their language, and by their place among a rendition's tracks
// of that language and codec.
func voicesOf(renditions [][]*track) (voices []*voice) {
	for _, tracks := range renditions {
		seen := map[[2]string]int{}
		for _, t := range tracks {
			if t.Video {
				continue
			}
			name := cmp.Or(plainText(t.Language), "audio")
			kind := [2]string{name, string(t.Codec)}
			if seen[kind]++; seen[kind] > 1 {
				name += " " + strconv.Itoa(seen[kind])
			}
			i := slices.IndexFunc(voices, func(v *voice) bool { return v.name == name })
			if i < 0 {
				i, voices = len(voices), append(voices, &voice{name: name, tag: languageTag(t.Language)})
			}
			voices[i].tracks = append(voices[i].tracks, t)
		}
	}
	return voices
}

// nearest returns the track that goes best with a rendition, for a player that wants a codec.
func (v *voice) nearest(codec index.Codec, rendition string) *track {
	score := func(t *track) (n int) {
		if t.Codec == codec {
			n += 2
		}
		if t.rendition.Name == rendition {
			n++
		}
		return n
	}
	return slices.MaxFunc(v.tracks, func(a, b *track) int { return score(a) - score(b) })
}

// plainText leaves out what a quoted string of RFC 8216 §4.2 cannot hold. It has no escapes.
func plainText(text string) string {
	return strings.Map(func(r rune) rune {
		if r == '"' || r == '\\' || !unicode.IsPrint(r) {
			return -1
		}
		return r
	}, text)
}

func languageTag(code string) string {
	tag, err := (language.Default | language.Legacy).Parse(code)
	if err != nil || tag.IsRoot() {
		return ""
	}
	return tag.String()
}
