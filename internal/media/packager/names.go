package packager

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
)

const videoStem = "video"

// childKind is a kind of file below a rendition.
type childKind int

const (
	playlistKind childKind = iota // STEM.m3u8
	initKind                      // STEM-init.mp4
	segmentKind                   // STEM-TIME.m4s
	iframesKind                   // iframes.m3u8
	iframeKind                    // iframe-RUN.m4s
)

// child names a file below a rendition. Its stem is "video", or "audio" and a number from 1.
type child struct {
	kind   childKind
	stem   string
	number int64
}

func (c child) String() string {
	switch c.kind {
	case initKind:
		return c.stem + "-init.mp4"
	case segmentKind:
		return c.stem + "-" + strconv.FormatInt(c.number, 10) + ".m4s"
	case iframesKind:
		return "iframes.m3u8"
	case iframeKind:
		return "iframe-" + strconv.FormatInt(c.number, 10) + ".m4s"
	}
	return c.stem + ".m3u8"
}

var childParts = regexp.MustCompile(`^(video|audio[1-9]\d{0,2}|iframes?)(?:-(\d{1,18})\.m4s|-init\.mp4|\.m3u8)$`)

// parseChild takes only the spelling that String gives, so that a cache holds each file once.
func parseChild(name string) (child, bool) {
	parts := childParts.FindStringSubmatch(name)
	if parts == nil {
		return child{}, false
	}
	c := child{stem: parts[1]}
	c.number, _ = strconv.ParseInt(parts[2], 10, 64) // zero where there is none
	switch {
	case c.stem == "iframes":
		c.kind, c.stem = iframesKind, videoStem
	case c.stem == "iframe":
		c.kind, c.stem = iframeKind, videoStem
	case parts[2] != "":
		c.kind = segmentKind
	case strings.HasSuffix(name, ".mp4"):
		c.kind = initKind
	}
	return c, c.String() == name
}

// ContentType returns the media type of index.m3u8, index.mpd, or a well-formed name for File in
// its one canonical spelling. It does not tell whether a rendition has that file.
func ContentType(name string) (contentType string, ok bool) {
	c, ok := parseChild(name)
	switch {
	case name == "index.mpd":
		return "application/dash+xml", true
	case name == "index.m3u8" || ok && (c.kind == playlistKind || c.kind == iframesKind):
		return "application/vnd.apple.mpegurl", true
	case !ok:
		return "", false
	case c.stem == videoStem:
		return "video/mp4", true
	}
	return "audio/mp4", true
}

// folderOf returns the URL of a rendition's folder. Package url would leave "$", which means
// something in a DASH template, and ":", which can pass for the end of a scheme.
func folderOf(base, rendition string) string {
	return escape(base, "/") + escape(rendition, "") + "/"
}

func escape(text, kept string) string {
	var b strings.Builder
	for _, c := range []byte(text) {
		if letter := c | 0x20; letter >= 'a' && letter <= 'z' || c >= '0' && c <= '9' || strings.IndexByte("-._~"+kept, c) >= 0 {
			b.WriteByte(c)
		} else {
			fmt.Fprintf(&b, "%%%02X", c)
		}
	}
	return b.String()
}
