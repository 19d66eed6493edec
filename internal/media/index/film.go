// Package index is the stored table of contents of a film: which bytes are due at which time.
// Every delivery protocol works from the original file and this index.
package index

import "time"

// Container is the file format of a film.
type Container string

// The containers that can be streamed.
const (
	MP4 Container = "mp4" // MOV and fragmented MP4 too
	TS  Container = "ts"
)

// Codec names the coding of a track. A TS track may have any other short lower-case name.
type Codec string

// The codecs that can be streamed from an MP4.
const (
	H264 Codec = "h264"
	H265 Codec = "h265"
	AAC  Codec = "aac"
)

// The other codecs whose frames can be taken out of a TS.
const (
	AC3       Codec = "ac3"
	EAC3      Codec = "eac3"
	MPEGAudio Codec = "mpegaudio"
)

// Film describes an indexed file.
type Film struct {
	Container Container `json:"container"`
	// Start is the instant, on the axis of Unit.Time, that viewers know as position zero.
	Start time.Duration `json:"start"`
	// Duration runs from Start to the end of the last unit shown.
	Duration time.Duration `json:"duration"`
	// BitRate is the mean of all units, in bit/s.
	BitRate int64   `json:"bit_rate"`
	Tracks  []Track `json:"tracks"`
	// PacketStride is the distance between the sync bytes of a TS: 188, 192 or 204.
	PacketStride int `json:"packet_stride,omitempty"`
	// Tables holds the 188-byte packets of a TS's first PAT and PMT, for a start in mid-film.
	Tables []byte `json:"tables,omitempty"`
	// Notes tell the operator what streaming leaves out, such as a subtitle track.
	Notes []string `json:"notes,omitempty"`
}

// Track is one elementary stream.
type Track struct {
	Codec    Codec  `json:"codec"`
	Video    bool   `json:"video,omitempty"`
	Language string `json:"language,omitempty"`
	// Obstacle says why the track's frames cannot be packaged although its codec can, in words
	// that follow "it". Such a track is still streamed.
	Obstacle string `json:"obstacle,omitempty"`
	// PID is set for TS. The fields after it are set for MP4, and for the TS tracks that have runs.
	PID uint16 `json:"pid,omitempty"`

	Width  int `json:"width,omitempty"`
	Height int `json:"height,omitempty"`
	// Turn is a, b, c and d of an MP4's matrix (ISO/IEC 14496-12 §8.3.2), if that turns or
	// mirrors the picture, as it does in the films of a phone.
	Turn [4]int32 `json:"turn,omitzero"`
	// ParameterSets are the VPS, SPS and PPS NAL units, in that order, without length prefixes.
	ParameterSets [][]byte `json:"parameter_sets,omitempty"`
	// NALLengthSize is the size of the length before each NAL unit in a sample: 1, 2 or 4.
	NALLengthSize int `json:"nal_length_size,omitempty"`
	// InBand is set when frames may bring parameter sets that differ from ParameterSets.
	InBand bool `json:"in_band,omitempty"`

	// AudioConfig is the AudioSpecificConfig of ISO/IEC 14496-3, as the file has it.
	// For AC-3 and E-AC-3 it is the body of the dac3 or dec3 box (ETSI TS 102 366 annex F).
	AudioConfig []byte `json:"audio_config,omitempty"`
	SampleRate  int    `json:"sample_rate,omitempty"`
	Channels    int    `json:"channels,omitempty"`
}

// Unit is a stretch of the file that is due at one time: an MP4 sample, or a run of TS packets.
// Times have a resolution of one microsecond.
type Unit struct {
	// Time is when the first byte is due. It starts at zero and never falls from unit to unit.
	Time time.Duration
	// Duration is the time over which the bytes are spread.
	Duration time.Duration
	// Shown is the presentation time, on the same axis. In a TS it equals Time.
	Shown time.Duration
	// Offset and Size place the bytes. A TS unit starts at a sync byte and ends with the
	// 188th byte of its last packet.
	Offset int64
	Size   int
	// Track is a position in Film.Tracks. It is zero in a TS, whose units hold all tracks.
	Track int
	// Key marks a unit at which a decoder of its track can start.
	Key bool
}
