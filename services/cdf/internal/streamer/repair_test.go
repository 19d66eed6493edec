package streamer

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/netip"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/pion/rtcp"
	"github.com/pion/rtp"

	"github.com/spancast/spancast/internal/config"
	"github.com/spancast/spancast/internal/media/rtpfilm"
	"github.com/spancast/spancast/internal/pacer"
	"github.com/spancast/spancast/internal/testtool"
)

func (v *viewer) nack(ssrc uint32, lost ...uint16) {
	nack := rtcp.TransportLayerNack{MediaSSRC: ssrc, Nacks: rtcp.NackPairsFromSequenceNumbers(lost)}
	v.sendTo(rtcpPort, v.sockets[1], must(nack.Marshal()))
}

func TestANACKIsAnsweredWithTheSamePackets(t *testing.T) {
	t.Parallel()
	for name, f := range map[string]*film{"TS": countedFilm(t, time.Minute), "MP4": encode(t, "a.mp4", pictures+sound+asH264)} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			v := startCDF(t, f, func(c *cdf) { c.numbers = &pacer.Track{SSRC: 9, Sequence: 65530} }).dial(false).setup()
			v.play("Range: npt=1-")
			var sent []*rtp.Packet
			for range 40 {
				sent = append(sent, v.rtp(0))
			}
			v.want(200, "PAUSE", "")
			sent = append(sent, v.rest()...)
			last := len(sent) - 1
			// The last two that are asked for have not been sent, or were sent before the seek.
			v.nack(9, sent[last-9].SequenceNumber, sent[last-8].SequenceNumber, sent[last].SequenceNumber, sent[last].SequenceNumber+1, 65529)
			var before *rtp.Packet
			for _, want := range []*rtp.Packet{sent[last-9], sent[last-8], sent[last]} {
				got := v.rtp(0)
				if got.PayloadType != rtpfilm.RepairPayloadType || got.SSRC == 9 || got.Timestamp != want.Timestamp || got.Marker != want.Marker ||
					binary.BigEndian.Uint16(got.Payload) != want.SequenceNumber || !bytes.Equal(got.Payload[2:], want.Payload) ||
					before != nil && got.SequenceNumber != before.SequenceNumber+1 {
					t.Fatalf("%+v was repaired by %+v", want.Header, got.Header)
				}
				before = got
			}
			for range 100 {
				v.nack(9, sent[last-2].SequenceNumber, sent[last-1].SequenceNumber, sent[last].SequenceNumber)
				time.Sleep(time.Millisecond)
			}
			if more := len(v.rest()); more > max(128, len(sent)/4) {
				t.Errorf("a greedy client got %d repairs for %d packets", more, len(sent))
			}
		})
	}
}

func TestOnlyAServiceThatInsistsNamesTheFeedbackProfileToAnyClient(t *testing.T) {
	t.Parallel()
	f := encode(t, "a.mp4", pictures+sound+asH264+"-t 1")
	want, _ := testtool.FFmpegHashes(t, "-i "+f.path)
	for setting, line := range map[config.Switch]string{"": "m=video 0 RTP/AVP 96 98", config.On: "m=video 0 RTP/AVPF 96 98"} {
		c := startCDF(t, f, func(c *cdf) { c.qos.Retransmission = setting })
		if sdp := c.dial(false).want(200, "DESCRIBE", "").Body; !bytes.Contains(sdp, []byte(line)) {
			t.Errorf("%q gave %s", setting, sdp)
		}
		got, _ := testtool.FFmpegHashes(t, "-i "+c.url)
		testtool.WantSame(t, "pictures", got, want, 0)
	}
}

func TestAServiceCanTurnRepairsOff(t *testing.T) {
	t.Parallel()
	v := startCDF(t, countedFilm(t, time.Minute), func(c *cdf) { c.qos.Retransmission = config.Off }).dial(false)
	if sdp := v.want(200, "DESCRIBE", "").Body; bytes.Contains(sdp, []byte("rtx")) || bytes.Contains(sdp, []byte("nack")) {
		t.Errorf("the description is %s", sdp)
	}
	v.setup().play()
	p := v.rtp(0)
	v.want(200, "PAUSE", "")
	v.rest()
	if v.nack(p.SSRC, p.SequenceNumber); len(v.rest()) > 0 {
		t.Error("a packet was repaired")
	}
}

// lossyLink stands between one client and a CDF, and drops 2% of the RTP, repairs included.
type lossyLink struct {
	cdf     *cdf
	dropped atomic.Int32
	running sync.WaitGroup

	mu sync.Mutex
	// The ports of the track that is being set up.
	client, own [2]uint16
	sockets     []*net.UDPConn
}

var portsPattern = regexp.MustCompile(`(client|server)_port=(\d+)-(\d+)`)

func startLossyLink(c *cdf) (l *lossyLink, url string) {
	l = &lossyLink{cdf: c}
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	l.running.Go(func() {
		if client, err := listener.Accept(); err == nil {
			server := must(net.Dial("tcp", c.address.String()))
			l.running.Go(func() { l.copyLines(client, server, l.toClient) })
			l.copyLines(server, client, l.toServer)
		}
	})
	c.t.Cleanup(func() {
		_ = listener.Close()
		l.mu.Lock()
		for _, socket := range l.sockets {
			_ = socket.Close()
		}
		l.mu.Unlock()
		l.running.Wait()
	})
	return l, strings.Replace(c.url, c.address.String(), listener.Addr().String(), 1)
}

func (l *lossyLink) copyLines(to io.WriteCloser, from io.Reader, edit func(string) string) {
	defer to.Close()
	in := bufio.NewReader(from)
	for line, err := in.ReadString('\n'); err == nil; line, err = in.ReadString('\n') {
		l.mu.Lock()
		line = portsPattern.ReplaceAllStringFunc(line, edit)
		l.mu.Unlock()
		_, _ = io.WriteString(to, line)
	}
}

func (l *lossyLink) toServer(ports string) string {
	first, second, err := ListenPair(loopback, 0)
	must(0, err)
	l.sockets = append(l.sockets, first, second)
	for kind, socket := range []*net.UDPConn{first, second} {
		client := uint16(must(strconv.Atoi(portsPattern.FindStringSubmatch(ports)[2+kind])))
		l.client[kind], l.own[kind] = client, portOf(socket)
		l.running.Go(func() { l.carry(portKind(kind), socket, client) })
	}
	return fmt.Sprintf("client_port=%d-%d", l.own[0], l.own[1])
}

func (l *lossyLink) toClient(ports string) string {
	if strings.HasPrefix(ports, "client") {
		return fmt.Sprintf("client_port=%d-%d", l.client[0], l.client[1])
	}
	return fmt.Sprintf("server_port=%d-%d", l.own[0], l.own[1])
}

func (l *lossyLink) carry(kind portKind, socket *net.UDPConn, client uint16) {
	_ = socket.SetReadBuffer(4 << 20)
	server, random, datagram := l.cdf.streamer.ports[kind].number(), rand.New(rand.NewPCG(1, 2)), make([]byte, maxDatagram)
	for passed := 0; ; passed++ {
		n, from, err := socket.ReadFromUDPAddrPort(datagram)
		to := client
		switch {
		case err != nil:
			return
		case from.Port() != server:
			to = server
		// A client cannot tell that the very first or last packets are missing.
		case kind == rtpPort && passed > 10 && passed < lossyPackets && random.IntN(50) == 0:
			l.dropped.Add(1)
			continue
		}
		_, _ = socket.WriteToUDPAddrPort(datagram[:n], netip.AddrPortFrom(loopback, to))
	}
}

const lossyPackets = 600

func TestGStreamerShowsEveryPictureUnderTwoPercentLoss(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		unpack string
		short  int
	}{"a.mp4": {"rtph264depay ! h264parse ! avdec_h264", 0}, "a.ts": {"rtpmp2tdepay ! tsdemux ! h264parse ! avdec_h264", 3}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			f := encode(t, name, strings.ReplaceAll(pictures+sound+asH264, "duration=3", "duration=8")+"-b:v 1500k")
			want, _ := testtool.FFmpegHashes(t, "-i "+f.path)
			link, url := startLossyLink(startCDF(t, f))
			testtool.WantSame(t, "pictures", testtool.GStreamerHashes(t, url, "udp", c.unpack), want, c.short)
			if link.dropped.Load() < 5 {
				t.Errorf("only %d packets were dropped", link.dropped.Load())
			}
		})
	}
}
