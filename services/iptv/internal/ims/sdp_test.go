package ims

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"github.com/pion/sdp/v3"
	"pgregory.net/rapid"

	"github.com/spancast/spancast/internal/testtool"
)

const (
	head     = "v=0\no=- 1 1 IN IP4 192.0.2.1\ns=-\nc=IN IP4 192.0.2.1\nt=0 0\n"
	rtspLine = "m=application 9 TCP iptv_rtsp\n"
	video    = "m=video 5000 RTP/AVP 33\n"
)

var offers = []struct {
	name, text string
	// want is the UE's address, or the status of the refusal.
	want string
}{
	{"the session's address", head + rtspLine + video, "192.0.2.1"},
	{"no last line break", head + strings.TrimSpace(rtspLine), "192.0.2.1"},
	{"the control channel's address", head + rtspLine + "c=IN IP6 2001:db8::1\n", "2001:db8::1"},
	{"the delivery channel's address", head + rtspLine + "c=IN IP4 192.0.2.2\n" + video + "c=IN IP4 192.0.2.3\n", "192.0.2.3"},
	{"a download", head + "m=application 9 TCP iptv_http\n" + video + "c=IN IP4 192.0.2.3\n", "192.0.2.1"},
	{"no SDP", "hello", "400"},
	{"a bad port", head + "m=application x TCP iptv_rtsp\n", "400"},
	{"a telephone call", head + "m=audio 5000 RTP/AVP 0\n", "488"},
	{"a control channel that is off", head + "m=application 0 TCP iptv_rtsp\n", "488"},
	{"a UE that listens", head + rtspLine + "a=setup:passive\n", "488"},
	{"a host name", head + rtspLine + "c=IN IP4 ue.example\n", "488"},
	{"a group", head + rtspLine + video + "c=IN IP4 232.0.0.1\n", "488"},
	{"no address", head + rtspLine + "c=IN IP4 0.0.0.0\n", "488"},
	{"too many lines", head + rtspLine + strings.Repeat(video, maxChannels), "488"},
}

func TestAnOfferGivesTheUEsAddressOrIsRefused(t *testing.T) {
	for _, offer := range offers {
		var got string
		d, err := parseDescription([]byte(offer.text))
		if refused, ok := errors.AsType[*refusal](err); ok {
			got = fmt.Sprint(refused.status)
		} else {
			got = d.ue.String()
		}
		if got != offer.want {
			t.Errorf("%s gave %s (%v), want %s", offer.name, got, err, offer.want)
		}
	}
}

func TestTheAnswerHasEveryLineOfTheOffer(t *testing.T) {
	offer, err := parseDescription([]byte(head + "m=text 7000 RTP/AVP 98\n" + rtspLine + video + "b=AS:4000\na=rtpmap:33 MP2T/90000\na=recvonly\n"))
	testtool.Must(t, err)
	got, err := (&dialog{Channels: offer.channels, Version: 3}).describe(place{url: "rtsp://[2001:db8::5]:9554/session/S", rtp: "192.0.2.9:8800"})
	testtool.Must(t, err)
	const want = `v=0
o=- 0 3 IN IP4 spancast.invalid
s=-
c=IN IP6 2001:db8::5
t=0 0
m=text 0 RTP/AVP 98
m=application 9554 TCP iptv_rtsp
c=IN IP6 2001:db8::5
a=setup:passive
a=connection:new
a=fmtp:iptv_rtsp h-uri=rtsp://[2001:db8::5]:9554/session/S
m=video 8800 RTP/AVP 33
c=IN IP4 192.0.2.9
b=AS:4000
a=rtpmap:33 MP2T/90000
a=sendonly
`
	if string(got) != strings.ReplaceAll(want, "\n", "\r\n") {
		t.Errorf("the answer is:\n%s", got)
	}
}

// checkAnswerable demands that an offer which is taken can be kept, and answered line for line.
func checkAnswerable(t testtool.T, text string) {
	offer, err := parseDescription([]byte(text))
	if err != nil {
		return
	}
	kept := decodeDialog((&dialog{
		CallID: "c", Local: "sip:l", Remote: "sip:r", RemoteTag: "t", Target: "sip:t", Channels: offer.channels,
		Peer: peer{Transport: udp, Listens: netip.MustParseAddrPort("192.0.2.1:5060")},
	}).encode())
	body, err := kept.describe(place{url: "rtsp://192.0.2.9:8555/session/S"})
	testtool.Must(t, err)
	var answer sdp.SessionDescription
	testtool.Must(t, answer.Unmarshal(body))
	if len(answer.MediaDescriptions) != len(offer.channels) || !strings.Contains(string(body), " h-uri=rtsp://192.0.2.9:8555/session/S\r\n") {
		t.Fatalf("%q was answered with %q", text, body)
	}
}

func TestAnyOfferThatIsTakenCanBeAnswered(t *testing.T) {
	line := rapid.SampledFrom([]string{
		rtspLine, video, "m=application 9 TCP/TLS x iptv_http\n", "m=audio 0 RTP/AVP 0 8\n", "m=video 9 RTP/AVP\n",
		"c=IN IP6 ::1\n", "b=AS:1\n", "a=inactive\n", "a=rtpmap:96 H264/90000\n", "a=rtpmap:\x00\n", "a=connection:existing\n",
	})
	testtool.Property(t, func(t *rapid.T) {
		checkAnswerable(t, head+rtspLine+strings.Join(rapid.SliceOfN(line, 0, 8).Draw(t, "lines"), ""))
	})
}

func FuzzOffer(f *testing.F) {
	for _, offer := range offers {
		f.Add(offer.text)
	}
	f.Fuzz(func(t *testing.T, text string) { checkAnswerable(t, text) })
}
