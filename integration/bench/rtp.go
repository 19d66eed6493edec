//go:build linux

package main

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/spancast/spancast/integration/rig"
)

const (
	// streamBytes is one second of a 4 Mbit/s stream.
	streamBytes = 4e6 / 8
	rtpHeader   = 12
	rtpPayload  = 7 * 188
	settleTime  = 4 * time.Second
)

// rtpRound is one round's figures.
type rtpRound struct{ streams, memory, late, megabits float64 }

func (b *bench) measureRTP(ctx context.Context) error {
	for _, film := range []string{"film.ts", "film.mp4"} {
		var baseline, streams, ratio, memory, late, megabits []float64
		err := b.withCDN(ctx, film, func() error {
			idle, err := residentBytes(b.cdn.Node(cdfID).PID)
			for i := 0; err == nil && i < b.rounds; i++ {
				peer, peerErr := b.baselineRound(ctx)
				ours, oursErr := b.rtpRound(ctx, film, i == b.rounds-1)
				err = errors.Join(peerErr, oursErr)
				baseline, streams, ratio = append(baseline, peer), append(streams, ours.streams), append(ratio, ours.streams/peer)
				memory, late, megabits = append(memory, (ours.memory-idle)/float64(b.viewers)), append(late, ours.late), append(megabits, ours.megabits)
			}
			return err
		})
		if err != nil {
			return err
		}
		fmt.Printf("RTP from %s, %d viewers at %.2f Mbit/s each\n", film, b.viewers, median(megabits))
		fmt.Printf("  4 Mbit/s streams per CPU-second: %.0f; baseline %.0f; ratio %.2f (rounds: %.2f)\n", median(streams), median(baseline), median(ratio), ratio)
		fmt.Printf("  memory a viewer, at most: %.0f KiB; bursts more than 10 ms late: %.2f%%\n", slices.Max(memory)/1024, 100*median(late))
	}
	return nil
}

// gatherCrowd has the viewers watch until leave is called, which it must be even after an error.
func (b *bench) gatherCrowd(ctx context.Context) (leave func(), err error) {
	var crowd []*rig.Viewer
	leave = func() {
		for _, viewer := range crowd {
			viewer.Close()
		}
	}
	for i := range b.viewers {
		place := (filmLength - 2*time.Minute) * time.Duration(i) / time.Duration(b.viewers)
		viewer, err := rig.Watch("rtsp://"+b.cdn.Node(cdfID).RTSP+"/vod/film", place)
		if err != nil {
			return leave, err
		}
		crowd = append(crowd, viewer)
		_ = viewer.RTP.SetReadBuffer(1) // so that it drops the packets
	}
	return leave, sleep(ctx, settleTime)
}

func (b *bench) rtpRound(ctx context.Context, film string, last bool) (r rtpRound, err error) {
	cdf := b.cdn.Node(cdfID)
	leave, err := b.gatherCrowd(ctx)
	defer leave()
	if err != nil {
		return r, err
	}
	load := func() (float64, error) {
		before, err := b.rtpCounts(ctx)
		if err = errors.Join(err, sleep(ctx, b.span)); err != nil {
			return 0, err
		}
		after, err := b.rtpCounts(ctx)
		if after.dropped > before.dropped {
			err = errors.New("the CDF could not send all its packets")
		}
		payload := after.bytes - before.bytes - rtpHeader*(after.packets-before.packets)
		r.late, r.megabits = (after.late-before.late)/(after.bursts-before.bursts), payload*8/1e6/b.span.Seconds()/float64(b.viewers)
		return payload / streamBytes, err
	}
	if r.streams, err = perCPUSecond(cdf.PID, load); err != nil {
		return r, err
	}
	if r.memory, err = residentBytes(cdf.PID); err != nil || !last {
		return r, err
	}
	counted := r
	return counted, b.profiled(ctx, film, load)
}

type rtpCounts struct{ bytes, packets, bursts, late, dropped float64 }

func (b *bench) rtpCounts(ctx context.Context) (c rtpCounts, err error) {
	for name, into := range map[string]*float64{
		"bytes": &c.bytes, "packets": &c.packets, "bursts": &c.bursts, "late_bursts": &c.late, "dropped_packets": &c.dropped,
	} {
		if *into, err = b.cdn.Metric(ctx, cdfID, "spancast_rtp_"+name+"_total"); err != nil {
			break
		}
	}
	return c, err
}

// baselinePackets is how many the baseline sends between two lines of its output.
const baselinePackets = 10_000

// baselineRound returns the streams per CPU-second of a loop with one sendto a packet.
func (b *bench) baselineRound(ctx context.Context) (float64, error) {
	var ports []string
	for range b.viewers {
		sink, err := net.ListenUDP("udp", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
		if err != nil {
			return 0, err
		}
		defer sink.Close()
		_ = sink.SetReadBuffer(1)
		_, port, _ := net.SplitHostPort(sink.LocalAddr().String())
		ports = append(ports, port)
	}
	self, _ := os.Executable()
	c := exec.CommandContext(ctx, self, "-baseline-to", strings.Join(ports, ","))
	b.onServerCore(c)
	sender, err := rig.Start(c)
	if err != nil {
		return 0, err
	}
	defer sender.Kill()
	if err := sleep(ctx, time.Second); err != nil {
		return 0, err
	}
	return perCPUSecond(sender.PID, func() (float64, error) {
		before := len(sender.Log())
		if err := sleep(ctx, b.span/2); err != nil || sender.Ended() {
			return 0, errors.Join(err, errors.New(sender.Log()))
		}
		return float64(len(sender.Log())-before) * baselinePackets * rtpPayload / streamBytes, nil
	})
}

// sendBaseline sends packets to loopback ports in turn, and does no other work. It prints one byte
// for each baselinePackets, and gives up after a minute.
func sendBaseline(ports string) error {
	var sinks []unix.RawSockaddrInet4
	for text := range strings.SplitSeq(ports, ",") {
		port, err := strconv.ParseUint(text, 10, 16)
		if err != nil {
			return err
		}
		inNetworkOrder := binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, uint16(port)))
		sinks = append(sinks, unix.RawSockaddrInet4{Family: unix.AF_INET, Port: inNetworkOrder, Addr: [4]byte{127, 0, 0, 1}})
	}
	socket, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM, 0)
	if err != nil {
		return err
	}
	var packet [rtpHeader + rtpPayload]byte
	for giveUp, next := time.Now().Add(time.Minute), 0; time.Now().Before(giveUp); fmt.Println() {
		for range baselinePackets {
			next = (next + 1) % len(sinks)
			_, _, failed := syscall.RawSyscall6(unix.SYS_SENDTO, uintptr(socket), uintptr(unsafe.Pointer(&packet)), uintptr(len(packet)),
				0, uintptr(unsafe.Pointer(&sinks[next])), unix.SizeofSockaddrInet4)
			if failed != 0 {
				return failed
			}
		}
	}
	return errors.New("the baseline was not stopped")
}
