package rig

import (
	"bufio"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/bluenviron/gortsplib/v5/pkg/base"
	"github.com/bluenviron/gortsplib/v5/pkg/conn"
)

// Viewer is the least RTSP client: it takes every track at one UDP socket, and reads only on demand.
type Viewer struct {
	RTP *net.UDPConn
	// Transport is the server's answer for the last track.
	Transport string
	// Source sent the packet that Next gave last.
	Source netip.AddrPort

	url     string
	tcp     net.Conn
	in      *bufio.Reader
	rtsp    *conn.Conn
	session string
	cseq    int
	notices []*base.Request
}

// Watch plays url from position.
func Watch(url string, position time.Duration) (*Viewer, error) {
	v, err := SetUp(url)
	if err != nil {
		return nil, err
	}
	if _, err := v.Ask(base.Play, "Range", fmt.Sprintf("npt=%.3f-", position.Seconds())); err != nil {
		v.Close()
		return nil, err
	}
	return v, nil
}

// SetUp does all but play url.
func SetUp(url string) (v *Viewer, err error) {
	v = &Viewer{url: url}
	if err := v.Reconnect(); err != nil {
		return nil, err
	}
	// Media goes only to the address that asked for it.
	if v.RTP, err = net.ListenUDP("udp", &net.UDPAddr{IP: v.tcp.LocalAddr().(*net.TCPAddr).IP}); err != nil {
		return nil, errors.Join(err, v.tcp.Close())
	}
	if err := v.setUp(); err != nil {
		v.Close()
		return nil, err
	}
	return v, nil
}

// Reconnect replaces the RTSP connection.
func (v *Viewer) Reconnect() error {
	parsed, err := base.ParseURL(v.url)
	if err != nil {
		return err
	}
	if v.tcp != nil {
		_ = v.tcp.Close()
	}
	if v.tcp, err = net.Dial("tcp", parsed.Host); err == nil {
		v.in = bufio.NewReader(v.tcp)
		v.rtsp = conn.NewConn(v.in, v.tcp)
	}
	return err
}

func (v *Viewer) setUp() error {
	described, err := v.Ask(base.Describe)
	if err != nil {
		return err
	}
	// RTCP goes to the same socket, since the next port may be anybody's.
	_, port, _ := net.SplitHostPort(v.RTP.LocalAddr().String())
	transport := "RTP/AVP;unicast;client_port=" + port + "-" + port
	for _, track := range strings.Split(string(described.Body), "\nm=")[1:] {
		_, control, _ := strings.Cut(track, "a=control:")
		control, _, _ = strings.Cut(control, "\r")
		set, err := v.Do(base.Setup, described.Header["Content-Base"][0]+control, base.Header{"Transport": {transport}})
		if err != nil {
			return err
		}
		v.session, _, _ = strings.Cut(set.Header["Session"][0], ";")
		v.Transport = set.Header["Transport"][0]
	}
	return nil
}

// Ask is Do for the viewer's own URL. header is names and values by turns.
func (v *Viewer) Ask(method base.Method, header ...string) (*base.Response, error) {
	fields := base.Header{}
	for field := range slices.Chunk(header, 2) {
		fields[field[0]] = field[1:]
	}
	return v.Do(method, v.url, fields)
}

// Do makes one request, and fails on any answer but 200.
func (v *Viewer) Do(method base.Method, url string, header base.Header) (*base.Response, error) {
	parsed, err := base.ParseURL(url)
	if err != nil {
		return nil, err
	}
	v.cseq++
	if header["CSeq"] = (base.HeaderValue{strconv.Itoa(v.cseq)}); v.session != "" {
		header["Session"] = base.HeaderValue{v.session}
	}
	_ = v.tcp.SetDeadline(time.Now().Add(Patience))
	err = v.rtsp.WriteRequest(&base.Request{Method: method, URL: parsed, Header: header})
	var response *base.Response
	for err == nil && response == nil {
		response, err = v.read()
	}
	if err == nil && response.StatusCode != base.StatusOK {
		err = fmt.Errorf("%s answered %d: %s", method, response.StatusCode, response.Body)
	}
	return response, err
}

// read returns a reply, or else keeps and answers a request.
func (v *Viewer) read() (*base.Response, error) {
	if first, err := v.in.Peek(2); err != nil || string(first) == "RT" {
		return v.rtsp.ReadResponse()
	}
	notice, err := v.rtsp.ReadRequest()
	if err != nil {
		return nil, err
	}
	v.notices = append(v.notices, notice)
	return nil, v.rtsp.WriteResponse(&base.Response{StatusCode: base.StatusOK, Header: base.Header{"CSeq": notice.Header["CSeq"]}})
}

// Notice returns the server's next request.
func (v *Viewer) Notice() (notice *base.Request, err error) {
	for _ = v.tcp.SetDeadline(time.Now().Add(Patience)); len(v.notices) == 0; {
		if _, err := v.read(); err != nil {
			return nil, err
		}
	}
	notice, v.notices = v.notices[0], v.notices[1:]
	return notice, nil
}

// Next returns the next RTP packet. At an RTCP packet with a BYE, it returns nil.
func (v *Viewer) Next() ([]byte, error) {
	const senderReport, bye = 200, 203
	for packet := make([]byte, 2048); ; {
		_ = v.RTP.SetReadDeadline(time.Now().Add(Patience))
		n, from, err := v.RTP.ReadFromUDPAddrPort(packet)
		if v.Source = from; err != nil || packet[1] < senderReport || packet[1] > bye {
			return packet[:n], err
		}
		for at := 0; at+4 <= n; at += 4 + 4*(int(packet[at+2])<<8|int(packet[at+3])) {
			if packet[at+1] == bye {
				return nil, nil
			}
		}
	}
}

// Close tears the session down, as far as the server still has it.
func (v *Viewer) Close() {
	if v.session != "" {
		_, _ = v.Ask(base.Teardown)
	}
	_, _ = v.tcp.Close(), v.RTP.Close()
}
