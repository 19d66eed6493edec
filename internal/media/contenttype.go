package media

import (
	"context"
	"io"
	"path"
	"strings"

	"github.com/spancast/spancast/internal/media/internal/mp4"
	"github.com/spancast/spancast/internal/media/internal/source"
)

// byExtension is fixed, where package mime asks the host, so that every replica gives the same
// answer. It has no type that a browser would run as a page.
var byExtension = map[string]string{
	".3gp":  "video/3gpp",
	".aac":  "audio/aac",
	".ac3":  "audio/ac3",
	".avi":  "video/x-msvideo",
	".flac": "audio/flac",
	".flv":  "video/x-flv",
	".gif":  "image/gif",
	".jpeg": "image/jpeg",
	".jpg":  "image/jpeg",
	".json": "application/json",
	".m2ts": "video/mp2t",
	".m3u8": "application/vnd.apple.mpegurl",
	".m4a":  "audio/mp4",
	".m4s":  "video/iso.segment",
	".m4v":  "video/mp4",
	".mkv":  "video/x-matroska",
	".mov":  "video/quicktime",
	".mp3":  "audio/mpeg",
	".mp4":  "video/mp4",
	".mpd":  "application/dash+xml",
	".mpeg": "video/mpeg",
	".mpg":  "video/mpeg",
	".mts":  "video/mp2t",
	".mxf":  "application/mxf",
	".ogg":  "audio/ogg",
	".ogv":  "video/ogg",
	".opus": "audio/ogg",
	".pdf":  "application/pdf",
	".png":  "image/png",
	".srt":  "application/x-subrip",
	".ts":   "video/mp2t",
	".txt":  "text/plain",
	".vtt":  "text/vtt",
	".wav":  "audio/wav",
	".webm": "video/webm",
	".webp": "image/webp",
	".wmv":  "video/x-ms-wmv",
	".zip":  "application/zip",
}

// byBrand leaves out still images, which share MP4's boxes but are no films.
var byBrand = map[mp4.Brand]string{
	mp4.ISO:       "video/mp4",
	mp4.QuickTime: "video/quicktime",
	mp4.Audio:     "audio/mp4",
	mp4.Mobile:    "video/3gpp",
	mp4.Segment:   "video/iso.segment",
}

// ContentType returns the media type of a file: by its content for MP4, QuickTime and MPEG-TS,
// else by the extension of name, else application/octet-stream. A file that cannot be read is
// judged by its name.
func ContentType(src io.ReaderAt, size int64, name string) string {
	if found, err := probe(source.NewFile(context.Background(), src, size)); err == nil {
		if known, ok := byBrand[found.brand]; ok {
			return known
		}
		if found.isTS {
			return "video/mp2t"
		}
	}
	if known, ok := byExtension[strings.ToLower(path.Ext(name))]; ok {
		return known
	}
	return "application/octet-stream"
}
