package ims

import (
	"bytes"
	"cmp"
	"hash/crc32"
	"net/netip"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/emiago/sipgo/sip"
	"github.com/pion/sdp/v3"

	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
)

const (
	maxChannels = 16
	// discardPort stands for a port that is not known here (RFC 4145 §4.1).
	discardPort = 9

	rtspFormat = "iptv_rtsp"
	httpFormat = "iptv_http"
	tlsProto   = "TCP/TLS"
)

var modes = map[string]commonv1.DeliveryMode{
	rtspFormat: commonv1.DeliveryMode_DELIVERY_MODE_STREAMING,
	httpFormat: commonv1.DeliveryMode_DELIVERY_MODE_DOWNLOAD,
}

// use is what we make of a media line. The directions are SDP's, from our side.
type use string

const (
	declined use = ""
	control  use = "control"
	sendOnly use = "sendonly"
	inactive use = "inactive"
)

// channel is what is kept of a media line, to answer it and to offer it again.
type channel struct {
	Use     use      `json:"use,omitempty"`
	Media   string   `json:"media"`
	Proto   string   `json:"proto"`
	Formats []string `json:"formats"`
	// Maps is a delivery channel's rtpmap attributes, and Rate its b=AS.
	Maps []string `json:"maps,omitempty"`
	Rate uint64   `json:"rate,omitempty"`
}

// description is a UE's offer or answer, in the manner of ETSI TS 183 063: one control channel,
// and for streaming any number of delivery channels.
type description struct {
	channels []channel
	ue       netip.Addr
	mode     commonv1.DeliveryMode
	secure   bool
	// existing says that the UE would keep its control connection (RFC 4145 §5).
	existing bool
}

func parseDescription(body []byte) (*description, error) {
	var s sdp.SessionDescription
	if err := s.UnmarshalString(string(bytes.TrimSpace(body)) + "\r\n"); err != nil {
		return nil, refuse(sip.StatusBadRequest, "the SDP is malformed: %.200s", err)
	}
	if len(s.MediaDescriptions) > maxChannels {
		return nil, refuse(sip.StatusNotAcceptableHere, "the SDP has more than %d media lines", maxChannels)
	}
	at := slices.IndexFunc(s.MediaDescriptions, func(m *sdp.MediaDescription) bool { return controlFormat(m) != "" })
	if at < 0 {
		return nil, refuse(sip.StatusNotAcceptableHere, "the SDP needs the line m=application 9 TCP %s, or %s for a download", rtspFormat, httpFormat)
	}
	main := s.MediaDescriptions[at]
	if setup := cmp.Or(attribute(&s, main, "setup"), "active"); setup != "active" && setup != "actpass" {
		return nil, refuse(sip.StatusNotAcceptableHere, "the UE opens the control connection, so it needs a=setup:active")
	}
	d := &description{mode: modes[controlFormat(main)], secure: protoOf(main) == tlsProto, existing: attribute(&s, main, "connection") == "existing"}
	var delivery *sdp.ConnectionInformation
	for _, m := range s.MediaDescriptions {
		c := channel{Media: m.MediaName.Media, Proto: protoOf(m), Formats: m.MediaName.Formats}
		if len(c.Formats) == 0 || slices.ContainsFunc(c.Formats, func(format string) bool { return !visible(format) }) {
			return nil, refuse(sip.StatusBadRequest, "the SDP is malformed: a line m=%s lacks a proper format", c.Media)
		}
		if m == main {
			c.Use, c.Formats = control, []string{controlFormat(m)}
		} else if d.mode == commonv1.DeliveryMode_DELIVERY_MODE_STREAMING && c.deliver(&s, m) {
			delivery = cmp.Or(delivery, m.ConnectionInformation, s.ConnectionInformation)
		}
		d.channels = append(d.channels, c)
	}
	if c := cmp.Or(delivery, main.ConnectionInformation, s.ConnectionInformation); c != nil && c.Address != nil {
		d.ue, _ = netip.ParseAddr(c.Address.Address)
	}
	if d.ue = d.ue.Unmap().WithZone(""); !d.ue.IsValid() || d.ue.IsUnspecified() || d.ue.IsMulticast() {
		return nil, refuse(sip.StatusNotAcceptableHere, "the SDP needs a c= line with the UE's own IP address")
	}
	return d, nil
}

func protoOf(m *sdp.MediaDescription) string { return strings.Join(m.MediaName.Protos, "/") }

// controlFormat is empty unless m is a control channel.
func controlFormat(m *sdp.MediaDescription) string {
	if m.MediaName.Media == "application" && m.MediaName.Port.Value != 0 && (protoOf(m) == "TCP" || protoOf(m) == tlsProto) {
		for _, format := range m.MediaName.Formats {
			if _, known := modes[format]; known {
				return format
			}
		}
	}
	return ""
}

func attribute(s *sdp.SessionDescription, m *sdp.MediaDescription, key string) string {
	own, _ := m.Attribute(key)
	shared, _ := s.Attribute(key)
	return strings.TrimSpace(cmp.Or(own, shared))
}

// deliver makes c a delivery channel, if m asks for what a CDF sends.
func (c *channel) deliver(s *sdp.SessionDescription, m *sdp.MediaDescription) bool {
	if c.Media != "video" && c.Media != "audio" || c.Proto != "RTP/AVP" && c.Proto != "RTP/AVPF" || m.MediaName.Port.Value == 0 {
		return false
	}
	c.Use = sendOnly
	for _, a := range slices.Concat(s.Attributes, m.Attributes) {
		switch a.Key {
		case "recvonly", "sendrecv":
			c.Use = sendOnly
		case "sendonly", "inactive":
			c.Use = inactive
		case "rtpmap":
			if visible(strings.ReplaceAll(a.Value, " ", "")) {
				c.Maps = append(c.Maps, a.Value)
			}
		}
	}
	for _, b := range m.Bandwidth {
		if b.Type == "AS" {
			c.Rate = b.Bandwidth
		}
	}
	return true
}

// place is where a session is served.
type place struct {
	url string
	// rtp is the CDF's HOST:PORT for media, if that is known.
	rtp string
	// existing lets the UE keep its control connection.
	existing bool
}

// describe returns our side of the dialog's channels, as an answer or as an offer.
func (d *dialog) describe(p place) ([]byte, error) {
	server, err := url.Parse(p.url)
	if err != nil {
		return nil, refuse(sip.StatusInternalServerError, "the CDN gave a malformed URL")
	}
	sender := &url.URL{Host: cmp.Or(p.rtp, server.Host)}
	s := sdp.SessionDescription{
		// Only the version may ever change in this line (RFC 3264 §8), so it names no node.
		Origin: sdp.Origin{
			Username: "-", SessionID: uint64(crc32.ChecksumIEEE([]byte(d.CallID))), SessionVersion: d.Version,
			NetworkType: "IN", AddressType: "IP4", UnicastAddress: "spancast.invalid",
		},
		SessionName: "-", ConnectionInformation: connection(server), TimeDescriptions: []sdp.TimeDescription{{}},
	}
	for _, c := range d.Channels {
		m := &sdp.MediaDescription{MediaName: sdp.MediaName{Media: c.Media, Protos: []string{c.Proto}, Formats: c.Formats}}
		switch c.Use {
		case declined:
		case control:
			m.MediaName.Port.Value, m.ConnectionInformation = portOf(server), connection(server)
			state := "new"
			if p.existing {
				state = "existing"
			}
			m.WithValueAttribute("setup", "passive").WithValueAttribute("connection", state).
				WithValueAttribute("fmtp", strings.Join(c.Formats, " ")+" h-uri="+p.url)
		default:
			m.MediaName.Port.Value, m.ConnectionInformation = portOf(&url.URL{Host: p.rtp}), connection(sender)
			if c.Rate > 0 {
				m.Bandwidth = []sdp.Bandwidth{{Type: "AS", Bandwidth: c.Rate}}
			}
			for _, mapping := range c.Maps {
				m.WithValueAttribute("rtpmap", mapping)
			}
			m.WithPropertyAttribute(string(c.Use))
		}
		s.WithMedia(m)
	}
	return s.Marshal()
}

func portOf(u *url.URL) int {
	port, _ := strconv.Atoi(u.Port())
	return cmp.Or(port, discardPort)
}

func connection(u *url.URL) *sdp.ConnectionInformation {
	c := &sdp.ConnectionInformation{NetworkType: "IN", AddressType: "IP4", Address: &sdp.Address{Address: u.Hostname()}}
	if strings.Contains(u.Hostname(), ":") {
		c.AddressType = "IP6"
	}
	return c
}
