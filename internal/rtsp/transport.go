package rtsp

import (
	"fmt"
	"math"
	"strconv"
	"strings"
)

// Ports are the UDP ports of one RTP stream.
type Ports struct{ RTP, RTCP uint16 }

// Transport is one alternative of a Transport header (RFC 2326 §12.39).
type Transport struct {
	// Protocol is in upper case. RTP/AVP/UDP is given as RTPOverUDP, or as RTPOverTCP where it
	// names channels and no ports. Any other protocol is kept, for the handler to judge.
	Protocol string
	// Multicast is set only by that word. The RFC makes it the default, but clients that leave
	// both words out want unicast.
	Multicast bool
	// Record is set by any mode other than PLAY.
	Record bool
	// Destination is the address or name that the client asks to have media sent to.
	Destination string
	// Source is where media comes from, if not from the server that answers.
	Source string
	// ClientPorts and ServerPorts are zero when absent.
	ClientPorts, ServerPorts Ports
	Channels                 Channels
	HasChannels              bool
	SSRC                     uint32
	HasSSRC                  bool
}

// ParseTransports returns the well-formed alternatives of a Transport header, the client's
// favourite first. Unknown parameters are passed over.
func ParseTransports(header ...string) []Transport {
	var offers []Transport
	for _, value := range header {
		for _, alternative := range splitUnquoted(value, ',') {
			if t, ok := parseTransport(alternative); ok {
				offers = append(offers, t)
			}
		}
	}
	return offers
}

func parseTransport(text string) (Transport, bool) {
	parts := splitUnquoted(text, ';')
	t := Transport{Protocol: strings.ToUpper(trim(parts[0]))}
	for word := range strings.SplitSeq(t.Protocol, "/") {
		if !isToken(word) {
			return Transport{}, false
		}
	}
	for _, parameter := range parts[1:] {
		name, value, _ := strings.Cut(parameter, "=")
		if !t.set(strings.ToLower(trim(name)), trim(strings.Trim(trim(value), `"`))) {
			return Transport{}, false
		}
	}
	if t.Protocol == RTPOverUDP || t.Protocol == "RTP/AVP/UDP" {
		t.Protocol = RTPOverUDP
		if t.HasChannels && t.ClientPorts == (Ports{}) {
			t.Protocol = RTPOverTCP
		}
	}
	return t, true
}

func (t *Transport) set(name, value string) (ok bool) {
	switch name {
	case "multicast":
		t.Multicast = true
	case "mode":
		t.Record = !strings.EqualFold(value, "play")
	case "destination":
		t.Destination = value
		return !strings.ContainsAny(value, `",;`)
	case "source":
		t.Source = value
		return !strings.ContainsAny(value, `",;`)
	case "client_port":
		t.ClientPorts, ok = parsePorts(value)
		return ok
	case "server_port":
		t.ServerPorts, ok = parsePorts(value)
		return ok
	case "interleaved":
		rtp, rtcp, ok := parsePair(value, math.MaxUint8)
		t.Channels, t.HasChannels = Channels{uint8(rtp), uint8(rtcp)}, true
		return ok
	case "ssrc":
		if ssrc, err := strconv.ParseUint(value, 16, 32); err == nil {
			t.SSRC, t.HasSSRC = uint32(ssrc), true
		}
	}
	return true
}

func parsePorts(text string) (Ports, bool) {
	rtp, rtcp, ok := parsePair(text, math.MaxUint16)
	return Ports{uint16(rtp), uint16(rtcp)}, ok && rtp != 0 && rtcp != 0
}

// parsePair reads "a-b", or "a", which stands for a and the number after it.
func parsePair(text string, limit uint64) (first, second uint64, ok bool) {
	a, b, both := strings.Cut(text, "-")
	first, err := strconv.ParseUint(trim(a), 10, 16)
	second = first + 1
	if both && err == nil {
		second, err = strconv.ParseUint(trim(b), 10, 16)
	}
	return first, second, err == nil && max(first, second) <= limit
}

func splitUnquoted(text string, separator byte) []string {
	var parts []string
	start, quoted := 0, false
	for i := range len(text) {
		if text[i] == '"' {
			quoted = !quoted
		} else if text[i] == separator && !quoted {
			parts, start = append(parts, text[start:i]), i+1
		}
	}
	return append(parts, text[start:])
}

// String returns the header's value.
func (t Transport) String() string {
	parts := []string{t.Protocol, "unicast"}
	if t.Multicast {
		parts[1] = "multicast"
	}
	if t.Destination != "" {
		parts = append(parts, "destination="+t.Destination)
	}
	if t.Source != "" {
		parts = append(parts, "source="+t.Source)
	}
	if t.HasChannels {
		parts = append(parts, fmt.Sprintf("interleaved=%d-%d", t.Channels.RTP, t.Channels.RTCP))
	}
	if t.ClientPorts != (Ports{}) {
		parts = append(parts, fmt.Sprintf("client_port=%d-%d", t.ClientPorts.RTP, t.ClientPorts.RTCP))
	}
	if t.ServerPorts != (Ports{}) {
		parts = append(parts, fmt.Sprintf("server_port=%d-%d", t.ServerPorts.RTP, t.ServerPorts.RTCP))
	}
	if t.HasSSRC {
		parts = append(parts, fmt.Sprintf("ssrc=%08X", t.SSRC))
	}
	if t.Record {
		parts = append(parts, "mode=RECORD")
	}
	return strings.Join(parts, ";")
}
