package mp4

import (
	"fmt"
	"strings"
)

// codecNames has the sample entry types that operators are likely to meet.
var codecNames = map[string]string{
	"avc1": "H.264", "avc3": "H.264", "hvc1": "H.265", "hev1": "H.265", "vvc1": "H.266", "vvi1": "H.266",
	"av01": "AV1", "vp08": "VP8", "vp09": "VP9", "mp4v": "MPEG-4 Visual", "s263": "H.263", "h263": "H.263",
	"dvh1": "Dolby Vision", "dvhe": "Dolby Vision", "vc-1": "VC-1", "m2v1": "MPEG-2 video",
	"apch": "ProRes", "apcn": "ProRes", "apcs": "ProRes", "apco": "ProRes", "ap4h": "ProRes", "ap4x": "ProRes",
	"AVdn": "DNxHD", "AVdh": "DNxHR", "dvc ": "DV", "dvcp": "DV", "jpeg": "JPEG", "mjpa": "JPEG", "png ": "PNG",
	"mp4a": "AAC", "ac-3": "AC-3", "ec-3": "E-AC-3", "ac-4": "AC-4", "mlpa": "TrueHD", ".mp3": "MP3",
	"dtsc": "DTS", "dtsh": "DTS", "dtsl": "DTS", "dtse": "DTS", "Opus": "Opus", "fLaC": "FLAC", "alac": "ALAC",
	"samr": "AMR", "sawb": "AMR-WB", "alaw": "A-law", "ulaw": "mu-law",
	"lpcm": "PCM", "ipcm": "PCM", "sowt": "PCM", "twos": "PCM", "in24": "PCM", "in32": "PCM", "fl32": "PCM",
}

// codecName gives an unknown tag as a number, since its bytes are the file's to choose.
func codecName(tag fourCC) string {
	if name, ok := codecNames[string(tag[:])]; ok {
		return name
	}
	if name := string(tag[:]); strings.HasPrefix(name, "xd") || strings.HasPrefix(name, "hdv") {
		return "MPEG-2 video"
	}
	return fmt.Sprintf("an unknown codec (tag 0x%x)", tag[:])
}

// objectName names an objectTypeIndication of ISO/IEC 14496-1, which says what mp4a or mp4v holds.
func objectName(object byte) string {
	switch object {
	case 0x20:
		return "MPEG-4 Visual"
	case 0x60, 0x61, 0x62, 0x63, 0x64, 0x65:
		return "MPEG-2 video"
	case 0x6a:
		return "MPEG-1 video"
	case 0x69, 0x6b:
		return "MP3 or MP2"
	case 0x6c:
		return "JPEG"
	case 0x6d:
		return "PNG"
	case 0xa5:
		return "AC-3"
	case 0xa9:
		return "DTS"
	case 0xdd:
		return "Vorbis"
	}
	return fmt.Sprintf("an unknown codec (object type 0x%02x)", object)
}

func handlerName(handler fourCC) string {
	switch string(handler[:]) {
	case "sbtl", "subt", "subp", "text", "clcp":
		return "subtitles or other text"
	case "tmcd":
		return "a timecode"
	case "hint":
		return "streaming hints"
	case "meta":
		return "metadata"
	}
	return "neither sound nor video"
}
