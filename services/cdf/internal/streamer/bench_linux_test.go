package streamer

import (
	"fmt"
	"net"
	"os"
	"runtime/debug"
	"syscall"
	"testing"
	"time"

	"github.com/spancast/spancast/internal/media/rtpfilm"
)

// BenchmarkViewers has 1,000 clients, which drop their packets, watch different parts of one
// 4 Mbit/s file. The CPU time and memory are the whole process's. Run it with -cpu 1 -benchtime 50x.
func BenchmarkViewers(b *testing.B) {
	const viewers, seconds = 1000, 120
	const source = "-f lavfi -i testsrc2=size=160x120:rate=25 -f lavfi -i sine=sample_rate=48000 -pix_fmt yuv420p -c:v libx264 " +
		"-preset ultrafast -g 25 -b:v %[1]dk -maxrate %[1]dk -bufsize %[1]dk -x264-params filler=1 -t %d"
	for name, videoRate := range map[string]int{"film.ts": 3800, "film.mp4": 3930} {
		b.Run(name, func(b *testing.B) {
			f := encode(b, name, fmt.Sprintf(source, videoRate, seconds))
			file := must(os.Open(f.path))
			defer file.Close()
			f.media = file
			c := startCDF(b, f)
			sink := (&viewer{t: b}).listen(loopback)[0]
			_ = sink.SetReadBuffer(0)
			baseline := sendtoRate(b, sink)

			memory := resident()
			for i := range viewers {
				v := c.dial(false)
				for track := range rtpfilm.Streams(&f.index.Film) {
					res := v.ask("SETUP", fmt.Sprint("/trackID=", track), fmt.Sprint("Transport: RTP/AVP;client_port=", portOf(sink)))
					v.session = res.Header["Session"][0]
				}
				v.play(fmt.Sprintf("Range: npt=%d-", i%(seconds-30)))
			}
			before, used := c.config.Pacer.Stats(), cpuTime()
			for b.Loop() {
				time.Sleep(100 * time.Millisecond)
			}
			after := c.config.Pacer.Stats()
			rate := float64(after.Bytes-before.Bytes) / streamBytes / (cpuTime() - used).Seconds()
			b.ReportMetric(rate, "streams/core")
			b.ReportMetric(rate/baseline, "x-sendto")
			b.ReportMetric(float64(resident()-memory)/viewers/1024, "KiB/viewer")
			b.ReportMetric(100*float64(after.LateBursts-before.LateBursts)/float64(after.Bursts-before.Bursts), "%late")
		})
	}
}

// streamBytes is a second of a 4 Mbit/s stream.
const streamBytes = 4e6 / 8

// sendtoRate returns the streams per CPU-second of a loop with one system call a packet.
func sendtoRate(b *testing.B, sink *net.UDPConn) float64 {
	const packets = 100_000
	from, packet := (&viewer{t: b}).listen(loopback)[0], make([]byte, 12+7*188)
	to, used := sink.LocalAddr().(*net.UDPAddr).AddrPort(), cpuTime()
	for range packets {
		must(from.WriteToUDPAddrPort(packet, to))
	}
	return packets * float64(len(packet)) / streamBytes / (cpuTime() - used).Seconds()
}

func cpuTime() time.Duration {
	var usage syscall.Rusage
	must(0, syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

func resident() int {
	debug.FreeOSMemory()
	var size, pages int
	must(fmt.Sscan(string(must(os.ReadFile("/proc/self/statm"))), &size, &pages))
	return pages * os.Getpagesize()
}
