package rtsp

import (
	"github.com/bluenviron/gortsplib/v5/pkg/base"
)

// The protocols of RTP, as Transport.Protocol spells them.
const (
	RTPOverUDP = "RTP/AVP"
	RTPOverTCP = "RTP/AVP/TCP"
)

// Carriage is what a protocol means for the packets.
type Carriage struct {
	// Interleaved media goes inside the RTSP connection, and other media by UDP.
	Interleaved bool
	// Bare media has no RTP header and no RTCP.
	Bare bool
	// OnlyTS is set for the protocols of set-top boxes, which expect a transport stream.
	OnlyTS bool
}

var carriages = map[string]Carriage{
	RTPOverUDP:       {},
	"RTP/AVPF":       {},
	"RTP/AVPF/UDP":   {},
	RTPOverTCP:       {Interleaved: true},
	"RTP/AVPF/TCP":   {Interleaved: true},
	"MP2T/RTP/UDP":   {OnlyTS: true},
	"MP2T/RTP/TCP":   {OnlyTS: true, Interleaved: true},
	"RAW/RAW/UDP":    {OnlyTS: true, Bare: true},
	"MP2T/H2221/UDP": {OnlyTS: true, Bare: true},
	"MP2T/UDP":       {OnlyTS: true, Bare: true},
	"RAW/RAW/TCP":    {OnlyTS: true, Bare: true, Interleaved: true},
	"MP2T/H2221/TCP": {OnlyTS: true, Bare: true, Interleaved: true},
	"MP2T/TCP":       {OnlyTS: true, Bare: true, Interleaved: true},
}

// Carriage reports false for a protocol that is not known.
func (t Transport) Carriage() (Carriage, bool) {
	c, known := carriages[t.Protocol]
	return c, known
}

// Redirect is the request that tells a client to go on at another URL (RFC 2326 §10.10).
const Redirect base.Method = "REDIRECT"
