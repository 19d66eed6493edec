package rig

import (
	"bufio"
	"errors"
	"fmt"
	"net"
	"strconv"
	"strings"
	"time"

	"github.com/bluenviron/gortsplib/v5/pkg/base"
	"github.com/bluenviron/gortsplib/v5/pkg/conn"
)

// Viewer is the least RTSP client: it takes every track at one UDP socket, and reads only on demand.
type Viewer struct {
	RTP *net.UDPConn

	url     string
	tcp     net.Conn
	rtsp    *conn.Conn
	session string
	cseq    int
}

// Watch plays url from position.
func Watch(url string, position time.Duration) (*Viewer, error) {
	parsed, err := base.ParseURL(url)
	if err != nil {
		return nil, err
	}
	v := &Viewer{url: url}
	if v.tcp, err = net.Dial("tcp", parsed.Host); err != nil {
		return nil, err
	}
	v.rtsp = conn.NewConn(bufio.NewReader(v.tcp), v.tcp)
	if v.RTP, err = net.ListenUDP("udp", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)}); err != nil {
		return nil, errors.Join(err, v.tcp.Close())
	}
	if err := v.start(position); err != nil {
		v.Close()
		return nil, err
	}
	return v, nil
}

func (v *Viewer) start(position time.Duration) error {
	described, err := v.Do(base.Describe, v.url, base.Header{})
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
	}
	_, err = v.Do(base.Play, v.url, base.Header{"Range": {fmt.Sprintf("npt=%.3f-", position.Seconds())}})
	return err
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
	if err := v.rtsp.WriteRequest(&base.Request{Method: method, URL: parsed, Header: header}); err != nil {
		return nil, err
	}
	response, err := v.rtsp.ReadResponse()
	if err == nil && response.StatusCode != base.StatusOK {
		err = fmt.Errorf("%s answered %d: %s", method, response.StatusCode, response.Body)
	}
	return response, err
}

// Next returns the next RTP packet. At an RTCP packet with a BYE, it returns nil.
func (v *Viewer) Next() ([]byte, error) {
	const senderReport, bye = 200, 203
	for packet := make([]byte, 2048); ; {
		_ = v.RTP.SetReadDeadline(time.Now().Add(Patience))
		n, err := v.RTP.Read(packet)
		if err != nil || packet[1] < senderReport || packet[1] > bye {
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
		_, _ = v.Do(base.Teardown, v.url, base.Header{})
	}
	_, _ = v.tcp.Close(), v.RTP.Close()
}
