package testtool

import (
	"encoding/json"
	"os/exec"
	"testing"
)

// Packet is a coded frame, as ffprobe lists it. Times are in seconds.
type Packet struct {
	Stream int     `json:"stream_index"`
	Type   string  `json:"codec_type"`
	PTS    float64 `json:"pts_time,string"`
	DTS    float64 `json:"dts_time,string"`
	// Stamp is the PTS in the stream's own time base.
	Stamp  int64  `json:"pts"`
	Offset int64  `json:"pos,string"`
	Size   int    `json:"size,string"`
	Flags  string `json:"flags"`
}

// Key reports whether ffprobe takes p for a key frame.
func (p Packet) Key() bool { return p.Flags != "" && p.Flags[0] == 'K' }

// Packets returns ffprobe's listing of the film at path.
func Packets(tb testing.TB, path string) []Packet {
	tb.Helper()
	program := Need(tb, "ffprobe", "ffmpeg")
	out, err := exec.CommandContext(tb.Context(), program, "-loglevel", "error", "-of", "json", "-show_packets", path).Output()
	if err != nil {
		tb.Fatalf("ffprobe %s: %v", path, err)
	}
	var listing struct {
		Packets []Packet `json:"packets"`
	}
	if err := json.Unmarshal(out, &listing); err != nil {
		tb.Fatalf("read ffprobe's listing of %s: %v", path, err)
	}
	return listing.Packets
}
