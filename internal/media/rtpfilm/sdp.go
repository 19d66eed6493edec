package rtpfilm

import (
	"cmp"
	"encoding/base64"
	"fmt"
	"net/netip"
	"strconv"
	"strings"
	"time"
	"unicode"

	"github.com/bluenviron/mediacommon/v2/pkg/codecs/h265"
	"github.com/pion/sdp/v3"

	"github.com/spancast/spancast/internal/media/index"
	"github.com/spancast/spancast/internal/pacer"
	"github.com/spancast/spancast/internal/rtsp"
)

// ControlPrefix and a Stream's ID make its control URL, relative to the presentation's.
const ControlPrefix = "trackID="

// RepairPayloadType is that of retransmitted packets, in every stream.
const RepairPayloadType = 98

// About is what a description says beyond the film itself.
type About struct {
	// Name may be any text.
	Name     string
	Modified time.Time
	// Server is the address at which the client reached us.
	Server netip.Addr
	// Repairs offers retransmission, and Feedback names the profile for that, RTP/AVPF.
	Repairs, Feedback bool
}

// Describe returns the SDP of a film (RFC 2326 appendix C).
func Describe(film *index.Film, about About) ([]byte, error) {
	family, anywhere := "IP4", netip.IPv4Unspecified()
	if about.Server.Is6() {
		family, anywhere = "IP6", netip.IPv6Unspecified()
	}
	version := uint64(max(about.Modified.Unix(), 0))
	description := sdp.SessionDescription{
		Origin: sdp.Origin{
			Username: "-", SessionID: version, SessionVersion: version,
			NetworkType: "IN", AddressType: family, UnicastAddress: cmp.Or(about.Server, anywhere).WithZone("").String(),
		},
		SessionName: sdp.SessionName(cmp.Or(oneLine(about.Name), "-")),
		ConnectionInformation: &sdp.ConnectionInformation{
			NetworkType: "IN", AddressType: family, Address: &sdp.Address{Address: anywhere.String()},
		},
		Bandwidth:        []sdp.Bandwidth{{Type: "AS", Bandwidth: uint64(max(film.BitRate, 0)+999) / 1000}},
		TimeDescriptions: []sdp.TimeDescription{{}},
		Attributes: []sdp.Attribute{
			sdp.NewAttribute("control", "*"),
			sdp.NewAttribute("range", rtsp.Range{HasStart: true, End: film.Duration, HasEnd: true}.String()),
		},
	}
	for _, stream := range Streams(film) {
		description.WithMedia(describeStream(film, stream, about))
	}
	return description.Marshal()
}

// oneLine keeps users' text from ending its line and starting another.
func oneLine(text string) string {
	return strings.TrimSpace(strings.Map(func(r rune) rune {
		if unicode.IsControl(r) || unicode.IsSpace(r) {
			return ' '
		}
		return r
	}, text))
}

func describeStream(film *index.Film, stream Stream, about About) *sdp.MediaDescription {
	payloadType := strconv.Itoa(int(stream.PayloadType))
	m := &sdp.MediaDescription{
		MediaName: sdp.MediaName{Media: "audio", Protos: []string{"RTP", "AVP"}, Formats: []string{payloadType}},
	}
	if stream.Video {
		m.MediaName.Media = "video"
	}
	if about.Repairs {
		offerRepairs(m, stream)
	}
	if about.Feedback {
		m.MediaName.Protos[1] = "AVPF"
	}
	if film.Container == index.TS {
		m.WithValueAttribute("rtpmap", payloadType+" MP2T/90000")
	} else {
		track := &film.Tracks[stream.ID]
		encoding, parameters := formatOf(track)
		m.WithValueAttribute("rtpmap", payloadType+" "+encoding)
		if len(parameters) > 0 {
			m.WithValueAttribute("fmtp", payloadType+" "+strings.Join(parameters, ";"))
		}
		if language := oneLine(track.Language); language != "" && language != "und" {
			m.WithValueAttribute("lang", language)
		}
	}
	return m.WithValueAttribute("control", ControlPrefix+strconv.Itoa(stream.ID))
}

// offerRepairs adds NACK (RFC 4585) and the format of repairs (RFC 4588 §8.8). It must come before
// the stream's own format, since ffmpeg takes the last rtpmap for that whatever its number.
func offerRepairs(m *sdp.MediaDescription, stream Stream) {
	m.MediaName.Formats = append(m.MediaName.Formats, strconv.Itoa(RepairPayloadType))
	m.WithValueAttribute("rtpmap", fmt.Sprintf("%d rtx/%d", RepairPayloadType, stream.ClockRate))
	m.WithValueAttribute("fmtp", fmt.Sprintf("%d apt=%d;rtx-time=%d", RepairPayloadType, stream.PayloadType, pacer.RepairWindow.Milliseconds()))
	m.WithValueAttribute("rtcp-fb", fmt.Sprintf("%d nack", stream.PayloadType))
}

func formatOf(t *index.Track) (encoding string, parameters []string) {
	switch t.Codec {
	case index.H264:
		return "H264/90000", h264Parameters(t.ParameterSets)
	case index.H265:
		return "H265/90000", h265Parameters(t.ParameterSets)
	default: // RFC 3640 §4.1
		return fmt.Sprintf("MPEG4-GENERIC/%d/%d", t.SampleRate, max(t.Channels, 1)), []string{
			"streamtype=5", "profile-level-id=1", "mode=AAC-hbr", "sizelength=13", "indexlength=3", "indexdeltalength=3",
			fmt.Sprintf("config=%x", t.AudioConfig),
		}
	}
}

// h264Parameters follows RFC 6184 §8.1.
func h264Parameters(sets [][]byte) []string {
	parameters := []string{"packetization-mode=1"}
	if sps := h264Syntax.ofType(sets, h264SPS); len(sps) > 0 && len(sps[0]) >= 4 {
		parameters = append(parameters, fmt.Sprintf("profile-level-id=%X", sps[0][1:4]))
	}
	return appendSets(parameters, "sprop-parameter-sets", sets)
}

// h265Parameters follows RFC 7798 §7.1.
func h265Parameters(sets [][]byte) []string {
	var parameters []string
	sequenceSets := h265Syntax.ofType(sets, h265SPS)
	if sps := new(h265.SPS); len(sequenceSets) > 0 && sps.Unmarshal(sequenceSets[0]) == nil {
		p := &sps.ProfileTierLevel
		parameters = append(parameters,
			fmt.Sprintf("profile-id=%d;tier-flag=%d;level-id=%d", p.GeneralProfileIdc, p.GeneralTierFlag, p.GeneralLevelIdc))
	}
	parameters = appendSets(parameters, "sprop-vps", h265Syntax.ofType(sets, h265VPS))
	parameters = appendSets(parameters, "sprop-sps", sequenceSets)
	return appendSets(parameters, "sprop-pps", h265Syntax.ofType(sets, h265PPS))
}

func (s *nalSyntax) ofType(sets [][]byte, nalType byte) [][]byte {
	var found [][]byte
	for _, set := range sets {
		if s.canSend(set) && s.typeOf(set[0]) == nalType {
			found = append(found, set)
		}
	}
	return found
}

func appendSets(parameters []string, name string, sets [][]byte) []string {
	if len(sets) == 0 {
		return parameters
	}
	encoded := make([]string, len(sets))
	for i, set := range sets {
		encoded[i] = base64.StdEncoding.EncodeToString(set)
	}
	return append(parameters, name+"="+strings.Join(encoded, ","))
}
