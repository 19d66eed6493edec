package streamer

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/bluenviron/gortsplib/v5/pkg/base"

	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/pacer"
)

const (
	overUDP = "Transport: RTP/AVP;unicast;client_port=5000-5001"
	overTCP = "Transport: RTP/AVP/TCP;unicast;interleaved=0-1"
)

func TestRefusedRequestsTakeNoPlace(t *testing.T) {
	t.Parallel()
	c := startCDF(t, countedFilm(t, time.Second))
	v := c.dial(false)
	for _, r := range []struct {
		status               base.StatusCode
		method, suffix, line string
	}{
		{404, "DESCRIBE", "-absent", "Accept: application/sdp"},
		{404, "SETUP", "-absent", overUDP},
		{404, "SETUP", "/trackID=1", overUDP},
		{461, "SETUP", "", "User-Agent: no transport"},
		{461, "SETUP", "", "Transport: RTP/AVP;multicast"},
		{461, "SETUP", "", "Transport: RTP/AVP;unicast"},
		{461, "SETUP", "", "Transport: RTP/SAVP;unicast;client_port=5000-5001"},
		{461, "SETUP", "", overUDP + ";mode=record"},
		{403, "SETUP", "", overUDP + ";destination=127.0.0.9"},
		{403, "SETUP", "", overUDP + ";destination=localhost"},
		{454, "PLAY", "", "Range: npt=0-"},
		{454, "PLAY", "", "Session: guessed"},
		{454, "OPTIONS", "", "Session: guessed"},
		{405, "RECORD", "", "Range: npt=0-"},
		{501, "PLAY_NOTIFY", "", "Range: npt=0-"},
		{551, "DESCRIBE", "", "Require: play.scale"},
	} {
		v.want(r.status, r.method, r.suffix, r.line)
	}
	if len(c.begun) > 0 {
		t.Error("a Viewing was begun")
	}
}

func TestTheLibrarysRefusalIsPassedOn(t *testing.T) {
	t.Parallel()
	for status, err := range map[base.StatusCode]error{453: fault.New(fault.Full, "no room"), 500: errors.New("a secret")} {
		v := startCDF(t, countedFilm(t, time.Second), func(c *cdf) { c.beginErr = err }).dial(false)
		if res := v.want(status, "SETUP", "", overUDP); strings.Contains(res.String(), "secret") {
			t.Errorf("the client was told %s", res)
		}
	}
}

func TestSpellingsOfAPresentationsURL(t *testing.T) {
	t.Parallel()
	c := startCDF(t, countedFilm(t, time.Second))
	for _, suffix := range []string{"", "/", "?a=b", "/?a=b"} {
		if got := c.dial(true).want(200, "DESCRIBE", suffix).Header["Content-Base"][0]; got != c.url+"/" {
			t.Errorf("%q has the base %s", suffix, got)
		}
	}
	for _, suffix := range []string{"", "/", "/trackID=0", "//trackID=0/", "/trackID=0?a=b", "?a=b/trackID=0"} {
		v := c.dial(true)
		v.session = v.want(200, "SETUP", suffix, overTCP).Header["Session"][0]
		if info := v.want(200, "PLAY", suffix).Header["RTP-Info"][0]; !strings.HasPrefix(info, "url="+c.url+suffix+";seq=") {
			t.Errorf("%q has the RTP-Info %s", suffix, info)
		}
	}
}

func TestTheFirstTransportThatCanBeMetIsChosen(t *testing.T) {
	t.Parallel()
	c := startCDF(t, countedFilm(t, time.Second), func(c *cdf) { c.numbers = &pacer.Track{SSRC: 0xab} })
	udp := fmt.Sprintf("RTP/AVP;unicast;client_port=5000-5001;server_port=%d-%d;ssrc=000000AB", portOf(c.config.RTP), portOf(c.config.RTCP))
	v := c.dial(true)
	for _, r := range []struct{ offer, answer string }{
		{"RTP/AVP;multicast,RTP/AVP/UDP;client_port=5000;destination=127.0.0.1", udp},
		{"RTP/AVP;client_port=6000;destination=127.0.0.9,RTP/AVP/TCP;interleaved=2-3", "RTP/AVP/TCP;unicast;interleaved=2-3;ssrc=000000AB"},
		{"RTP/AVP/TCP;interleaved=2-3", "RTP/AVP/TCP;unicast;interleaved=0-1;ssrc=000000AB"},
		{"RTP/AVP/TCP", "RTP/AVP/TCP;unicast;interleaved=4-5;ssrc=000000AB"},
	} {
		if got := v.want(200, "SETUP", "", "Transport: "+r.offer).Header["Transport"][0]; got != r.answer {
			t.Errorf("%s was answered with %s", r.offer, got)
		}
	}
}

func TestASessionsTracksGoTogether(t *testing.T) {
	t.Parallel()
	c := startCDF(t, encode(t, "a.mp4", pictures+sound+asH264))
	v := c.dial(true)
	v.want(459, "SETUP", "", overTCP)
	v.setup()
	v.want(461, "SETUP", "/trackID=1", overUDP)
	v.want(459, "SETUP", "-other/trackID=1", overTCP)
	v.want(200, "SETUP", "/trackID=0", overTCP)
	v.setup()
	v.want(460, "PLAY", "/trackID=0")
	if g := v.play(); len(g.tracks) != 2 {
		t.Errorf("RTP-Info has %d tracks", len(g.tracks))
	}
	v.want(455, "SETUP", "/trackID=1", overTCP)
	if len(c.begun) != 1 {
		t.Errorf("%d Viewings were begun", len(c.begun))
	}
}

func TestAConnectionRunsOutOfChannels(t *testing.T) {
	t.Parallel()
	v := startCDF(t, countedFilm(t, time.Second)).dial(true)
	for range 128 {
		v.want(200, "SETUP", "", overTCP)
	}
	v.want(461, "SETUP", "", overTCP)
}

func TestListenPair(t *testing.T) {
	t.Parallel()
	v := viewer{t: t}
	pair := v.listen(loopback)
	port := portOf(pair[0])
	if port%2 != 0 || portOf(pair[1]) != port+1 {
		t.Errorf("the ports are %d and %d", port, portOf(pair[1]))
	}
	for _, port := range []uint16{port, port + 1} {
		if _, _, err := ListenPair(loopback, port); err == nil || !strings.Contains(err.Error(), fmt.Sprint(port)) {
			t.Errorf("port %d, which is taken or odd, gave %v", port, err)
		}
	}
}

// another returns a loopback address besides the usual one.
func another(t *testing.T, address string) netip.Addr {
	ip := netip.MustParseAddr(address)
	socket, err := listenUDP(ip, 0)
	if err != nil {
		t.Skipf("this system has no %s: %v", ip, err)
	}
	_ = socket.Close()
	return ip
}
