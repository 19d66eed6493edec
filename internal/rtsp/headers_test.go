package rtsp

import (
	"errors"
	"reflect"
	"testing"
	"time"

	"github.com/bluenviron/gortsplib/v5/pkg/base"
	"github.com/bluenviron/gortsplib/v5/pkg/headers"
	"pgregory.net/rapid"

	"github.com/spancast/spancast/internal/testtool"
)

var ranges = []struct {
	text, printed string
	err           error
}{
	{text: "npt=0-", printed: "npt=0.000-"},
	{text: "npt=0.000-", printed: "npt=0.000-"},
	{text: "0.000-", printed: "npt=0.000-"},
	{text: "npt=00:00:30-", printed: "npt=30.000-"},
	{text: "NPT = 1:02:03.5 - 2:00:00", printed: "npt=3723.500-7200.000"},
	{text: "npt=now-", printed: "npt=now-"},
	{text: "npt=current-end", printed: "npt=now-"},
	{text: "npt=beginning-", printed: "npt=0.000-"},
	{text: "npt=-20", printed: "npt=now-20.000"},
	{text: "npt=30", printed: "npt=30.000-"},
	{text: "npt=7.-;time=19970123T153600Z", printed: "npt=7.000-"},
	{text: "npt=1.033366700001-", printed: "npt=1.033366-"},
	{text: "", err: ErrRange},
	{text: "npt=-", err: ErrRange},
	{text: "npt=9-3", printed: "npt=9.000-3.000"},
	{text: "npt=1-2-3", err: ErrRange},
	{text: "npt=1e3-", err: ErrRange},
	{text: "npt=nan-", err: ErrRange},
	{text: "npt=0:60:00-", err: ErrRange},
	{text: "npt=1:30-", err: ErrRange},
	{text: "npt=4294967295:00:00-", err: ErrRange},
	{text: "npt=99999999999999999999-", err: ErrRange},
	{text: "clock=19961108T142300Z-", err: ErrRangeUnit},
	{text: "smpte=0:10:20-", err: ErrRangeUnit},
}

func TestParseRange(t *testing.T) {
	for _, c := range ranges {
		if r, err := ParseRange(c.text); !errors.Is(err, c.err) || err == nil && r.String() != c.printed {
			t.Errorf("%q gave %v, %v", c.text, r, err)
		}
	}
}

func TestAPrintedRangeParsesToItself(t *testing.T) {
	testtool.Property(t, func(t *rapid.T) {
		times := rapid.Map(rapid.Int64Range(0, 1e12), func(n int64) time.Duration { return time.Duration(n) * time.Microsecond })
		want := Range{Start: times.Draw(t, "start"), HasStart: true, HasEnd: true}
		want.End = want.Start + times.Draw(t, "length")
		if got, err := ParseRange(want.String()); got != want || err != nil {
			t.Fatalf("%v gave %v, %v", want, got, err)
		}
	})
}

func FuzzParseRange(f *testing.F) {
	for _, c := range ranges {
		f.Add(c.text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		r, err := ParseRange(text)
		if err != nil {
			return
		}
		if again, err := ParseRange(r.String()); r.Start < 0 || r.End < 0 || err != nil || again.String() != r.String() {
			t.Fatalf("%q gave %v, and that gave %v, %v", text, r, again, err)
		}
	})
}

var transports = map[string][]string{
	"RTP/AVP;unicast;client_port=5000-5001":              {"RTP/AVP;unicast;client_port=5000-5001"},
	"rtp/avp/udp; Client_Port = 5000 ;mode=\"PLAY\";":    {"RTP/AVP;unicast;client_port=5000-5001"},
	"RTP/AVP/TCP;interleaved=4;ssrc=ab;x-unknown=1":      {"RTP/AVP/TCP;unicast;interleaved=4-5;ssrc=000000AB"},
	"RTP/AVP;unicast;interleaved=0-1":                    {"RTP/AVP/TCP;unicast;interleaved=0-1"},
	"MP2T/H2221/UDP;destination=192.0.2.1;client_port=9": {"MP2T/H2221/UDP;unicast;destination=192.0.2.1;client_port=9-10"},
	"RTP/AVP;multicast;mode=\"PLAY,RECORD\",RAW/RAW/UDP": {"RTP/AVP;multicast;mode=RECORD", "RAW/RAW/UDP;unicast"},
	"RTP/AVP;client_port=0-1,RTP/AVP/TCP":                {"RTP/AVP/TCP;unicast"},
	"RTP/AVP;client_port=65535":                          nil,
	"RTP/AVP;client_port=70000-70001":                    nil,
	"RTP/AVP/TCP;interleaved=255-256":                    nil,
	";unicast":                                           nil,
	"":                                                   nil,
}

func TestParseTransports(t *testing.T) {
	for text, want := range transports {
		var got []string
		for _, offer := range ParseTransports(text) {
			got = append(got, offer.String())
		}
		if !reflect.DeepEqual(got, want) {
			t.Errorf("%q gave %q", text, got)
		}
	}
}

func TestGortsplibReadsOurTransports(t *testing.T) {
	testtool.Property(t, func(t *rapid.T) {
		port := rapid.Uint16Min(1)
		ours := Transport{
			Protocol: RTPOverUDP, SSRC: rapid.Uint32().Draw(t, "ssrc"), HasSSRC: true,
			ClientPorts: Ports{port.Draw(t, "rtp"), port.Draw(t, "rtcp")}, ServerPorts: Ports{2, 3},
		}
		var theirs headers.Transport
		if err := theirs.Unmarshal(base.HeaderValue{ours.String()}); err != nil {
			t.Fatal(err)
		}
		if back := ParseTransports(theirs.Marshal()...); len(back) != 1 || back[0] != ours {
			t.Fatalf("%v came back as %v", ours, back)
		}
	})
}

func FuzzParseTransports(f *testing.F) {
	for text := range transports {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		for _, offer := range ParseTransports(text) {
			if again := ParseTransports(offer.String()); len(again) != 1 || again[0] != offer {
				t.Fatalf("%q gave %+v, and that gave %+v", text, offer, again)
			}
		}
	})
}
