package rtpfilm

import (
	"bytes"
	"slices"
	"testing"
	"time"

	"github.com/spancast/spancast/internal/media/index"
	"github.com/spancast/spancast/internal/media/internal/filmtest"
	"github.com/spancast/spancast/internal/media/internal/ts"
)

// videoOf leaves out the time stamps, whose break would stop ffmpeg's writing.
func videoOf(data []byte) []byte {
	var r ts.TrickReader
	return remuxed(data, func(p tsPacket) []byte {
		if p.pid() != videoPID {
			return nil
		}
		return r.Feed(p).Body
	})
}

func TestOpenH265RestartsInADecoderThatRunsOn(t *testing.T) {
	t.Parallel()
	path, data := filmtest.Encode(t, "film.mp4", shortInput+x265)
	source := picturesOf(t, "film.mp4", data)
	var clips []clip
	for _, f := range []*film{indexed(t, data), indexed(t, encoded(t, "film.ts", "-i "+path+" -c copy"))} {
		for _, scale := range []float64{1, 0.5} {
			before, cut := f.cut(t, 0, scale), f.cut(t, 3500*time.Millisecond, scale)
			video := Streams(&f.index.Film)[:1]
			before.Streams, cut.Streams, cut.Follows = video, video, true
			c := f.record(t, cut, slices.Concat(f.play(t, before), f.play(t, cut)))
			c.want = source[f.frameOf(t, cut.From):]
			if f.index.Film.Container == index.TS {
				wantCounters(t, c.data)
				c.name, c.data = c.name+".hevc", videoOf(c.data)
			}
			clips = append(clips, c)
		}
	}
	// A decoder may drop the pictures that it still holds at an end of sequence.
	const held = 2
	for i, got := range decode(t, clips...) {
		c := clips[i]
		old := len(got) - len(c.want)
		if old < len(source)-held || old > len(source) || !slices.Equal(got[:old], source[:old]) || !slices.Equal(got[old:], c.want) {
			t.Errorf("%s: %d pictures came for %d and %d, or they differ", c.name, len(got), len(source), len(c.want))
		}
	}
}

func TestATrimmerEndsEveryPESPacketOfATS(t *testing.T) {
	t.Parallel()
	f := indexed(t, encoded(t, "film.ts", shortInput+x264))
	for _, scale := range []float64{1, 0.5, 2} {
		cut := f.cut(t, 0, scale)
		packets := f.play(t, cut)
		all := joined(packets)
		for stop := 1; stop < len(packets)/2; stop += 3 {
			sent, trimmer := joined(packets[:stop]), cut.Trimmer(&f.index.Film)
			for i, more := stop, true; more; i++ {
				var kept int
				payload := bytes.Clone(packets[i].payload)
				kept, more = trimmer.Trim(payload)
				sent = append(sent, payload[:kept]...)
			}
			for _, pid := range []int{videoPID, soundPID} {
				only := func(p tsPacket) []byte {
					if p.pid() != pid || !p.hasPayload() {
						return nil
					}
					return p
				}
				if rest, ok := bytes.CutPrefix(remuxed(all, only), remuxed(sent, only)); !ok || len(rest) > 0 && !tsPacket(rest).starts() {
					t.Fatalf("at scale %v, a stop after %d packets cuts PID %d", scale, stop, pid)
				}
			}
		}
	}
}

func TestAJoinFlagsTheSDT(t *testing.T) {
	t.Parallel()
	const sdtPID = 0x11
	f := indexed(t, encoded(t, "film.ts", shortInput+"-sdt_period 1.3 "+x264))
	cut := f.cut(t, 2500*time.Millisecond, 1)
	cut.Follows = true
	sdt := slices.DeleteFunc(tsPackets(joined(f.play(t, cut))), func(p tsPacket) bool { return p.pid() != sdtPID })
	if !sdt[0].breaks() || (sdt[0][3]+1)&15 != sdt[1][3]&15 {
		t.Errorf("the SDT starts with % x and % x", sdt[0][:6], sdt[1][:6])
	}
}
