package rtpfilm

import (
	"bytes"
	"encoding/binary"
	"errors"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/spancast/spancast/internal/media/internal/filmtest"
	"github.com/spancast/spancast/internal/testtool"
)

// remuxed returns what change makes of a copy of each packet.
func remuxed(data []byte, change func(p tsPacket) []byte) (out []byte) {
	for _, p := range tsPackets(data) {
		out = append(out, change(slices.Clone(p))...)
	}
	return out
}

const separatePCRPID = 0x1ff

// separatePCR gives the PCR a PID of its own.
func separatePCR(p tsPacket) []byte {
	if p.pid() == pmtPID {
		section := p.payload()[1:]
		binary.BigEndian.PutUint16(section[8:], 0xe000|separatePCRPID)
		crc := ^uint32(0)
		for _, b := range section[:section[2]-1] {
			crc ^= uint32(b) << 24
			for range 8 {
				crc = crc<<1 ^ crc>>31*0x04c11db7
			}
		}
		binary.BigEndian.PutUint32(section[section[2]-1:], crc)
	}
	if !p.hasPCR() {
		return p
	}
	clock := slices.Concat([]byte{0x47, separatePCRPID >> 8, separatePCRPID & 0xff, 0x27, 183, 0x10}, p[6:12], bytes.Repeat([]byte{0xff}, 176))
	p[5] &^= 0x10
	copy(p[6:12], clock[12:])
	return append(clock, p...)
}

// setsOnlyAtTheStart turns all H.264 parameter sets into filler, but for the first of each kind.
func setsOnlyAtTheStart(data []byte) []byte {
	seen := map[byte]bool{}
	return remuxed(data, func(p tsPacket) []byte {
		for _, header := range []byte{0x67, 0x68} {
			if i := bytes.Index(p, []byte{0, 0, 1, header}); i >= 0 && p.pid() == videoPID {
				if seen[header] {
					p[i+3] = 12
				}
				seen[header] = true
			}
		}
		return p
	})
}

func TestTrickPlayOfOddTransportStreams(t *testing.T) {
	t.Parallel()
	// The clock wraps half way through.
	plain := encoded(t, "film.ts", shortInput+x264+" -output_ts_offset 95439")
	source := picturesOf(t, "film.ts", plain)
	for _, c := range []struct {
		name   string
		data   []byte
		pcrPID int
	}{
		{"192 bytes", remuxed(plain, func(p tsPacket) []byte { return append(make([]byte, 4), p...) }), videoPID},
		{"204 bytes and a PID for the PCR", remuxed(remuxed(plain, separatePCR), func(p tsPacket) []byte { return append(p, make([]byte, 16)...) }), separatePCRPID},
		{"parameter sets only at the start", setsOnlyAtTheStart(plain), videoPID},
		{"packets sent twice", remuxed(plain, func(p tsPacket) []byte { return bytes.Repeat(p, 1+int(p[3]&15)/15*int(^p[1]>>6&1)) }), videoPID},
	} {
		t.Run(c.name, func(t *testing.T) {
			f := indexed(t, c.data)
			wantPictures(t,
				f.keyFrames(t, source, f.cut(t, time.Minute, -2), c.pcrPID),
				f.slowMotion(t, source, f.cut(t, 1500*time.Millisecond, 1.0/64), c.pcrPID))
		})
	}
	t.Run("breaks back and forth, and a change of PID", func(t *testing.T) {
		other := encoded(t, "film.ts", shortInput+x264+" -output_ts_offset 30")
		moved := encoded(t, "film.ts", shortInput+x264+" -mpegts_start_pid 0x200")
		f, all := indexed(t, slices.Concat(other, plain, moved, other, other)), slices.Repeat(source, 5)
		wantPictures(t, f.slowMotion(t, all, f.cut(t, 0, 0.75), videoPID))
	})
}

func TestBothFieldsAreSentWhenEachHasItsOwnPESPacket(t *testing.T) {
	t.Parallel()
	pictureCode, pictureCoding := []byte{0, 0, 1, 0}, []byte{0, 0, 1, 0xb5, 0x8f}
	f := indexed(t, remuxed(encoded(t, "film.ts", shortInput+mpeg2), func(p tsPacket) []byte {
		if i := bytes.Index(p, pictureCoding); i >= 0 && p.pid() == videoPID && p.isKey() {
			p[i+6] &^= 2 // the picture becomes a top field
		}
		return p
	}))
	pictures := receive(t, f.play(t, f.cut(t, 0, 2)), videoPID)
	for i, p := range pictures[:4] {
		if n := bytes.Count(p.pes[14:], pictureCode); n != 2 {
			t.Errorf("frame %d has %d pictures", i, n)
		}
	}
}

func TestACutThatFollowsAnotherFlagsTheBreak(t *testing.T) {
	t.Parallel()
	plain := encoded(t, "film.ts", shortInput+x264)
	for pcrPID, data := range map[int][]byte{videoPID: plain, separatePCRPID: remuxed(plain, separatePCR)} {
		f := indexed(t, data)
		before := joined(f.play(t, Cut{End: 1300 * time.Millisecond, HasEnd: true}))
		for _, cut := range []Cut{f.cut(t, 0, 1), f.cut(t, 3500*time.Millisecond, 1), f.cut(t, 3*time.Second, -4), f.cut(t, 3*time.Second, 0.5)} {
			alone := joined(f.play(t, cut))
			if slices.ContainsFunc(tsPackets(alone), tsPacket.breaks) {
				t.Errorf("%+v flags a break", cut)
			}
			cut.Follows = true
			after := joined(f.play(t, cut))
			wantCounters(t, slices.Concat(before, after))

			flagged, clock := map[int]bool{}, time.Duration(-1)
			own := remuxed(after, func(p tsPacket) []byte {
				if flagged[p.pid()] = flagged[p.pid()] || p.breaks(); p.breaks() && p.hasPayload() {
					t.Errorf("%+v flags a packet that has a payload", cut)
				}
				if p.hasPCR() {
					if p.breaks() != (clock < 0) || clock >= 0 && (p.pcr() <= clock || p.pcr() > clock+130*time.Millisecond) {
						t.Errorf("%+v has a PCR of %v after one of %v, with the flags %x", cut, p.pcr(), clock, p.flags())
					}
					clock = p.pcr()
				}
				if p.breaks() {
					return nil
				}
				return p
			})
			if !flagged[pcrPID] || !flagged[videoPID] || !flagged[soundPID] || cut.Scale == 1 && !bytes.Equal(own, alone) {
				t.Errorf("%+v flags the PIDs %v, or changes the file's packets", cut, flagged)
			}
		}
	}
}

func TestAScrambledFilmPassesThroughAndCannotBeScaled(t *testing.T) {
	t.Parallel()
	plain := encoded(t, "film.ts", shortInput+x264)
	for _, lead := range []int{0, len(plain) / 4} {
		passed := 0
		f := indexed(t, remuxed(plain, func(p tsPacket) []byte {
			if passed += len(p); passed > lead && p.hasPayload() && (p.pid() == videoPID || p.pid() == soundPID) {
				p[3] |= 0x80
				copy(p.payload(), noise(tsPacketSize, passed))
			}
			return p
		}))
		if f.canScale(t, Streams(&f.index.Film)) || !bytes.Equal(joined(f.play(t, Cut{Scale: 1})), f.data) {
			t.Errorf("with %d bytes in the clear, the film can be scaled or is changed", lead)
		}
	}
}

func TestAFilmWithNoPicturesCannotBeScaled(t *testing.T) {
	t.Parallel()
	radio, pictures := indexed(t, encoded(t, "radio.ts", shortInput+"-vn")), indexed(t, encoded(t, "film.mp4", shortInput+x264))
	for f, streams := range map[*film][]Stream{radio: Streams(&radio.index.Film), pictures: Streams(&pictures.index.Film)[1:]} {
		if packets, err := f.try(t, Cut{Streams: streams, Scale: 2}); f.canScale(t, streams) || len(packets) > 0 || !errors.Is(err, errCannotScale) {
			t.Errorf("the sound of the %s can be scaled, or gives %d packets and %v", f.index.Film.Container, len(packets), err)
		}
	}
}

func TestGradualRefreshIsNotTakenForKeyFrames(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"film.ts", "film.mp4"} {
		f := indexed(t, encoded(t, name, shortInput+x264+":intra-refresh=1:bframes=0"))
		if n := len(f.shownAt(t, f.play(t, f.cut(t, 0, 2)), videoPID)); n != 1 || f.index.KeyCount() < 3 {
			t.Errorf("%s: %d of %d start points are sent, though only the first is whole", name, n, f.index.KeyCount())
		}
	}
}

// smallFilms have few enough bytes for damage to hit their headers.
func smallFilms(t testing.TB) (films []*film) {
	const input = "-f lavfi -i testsrc2=size=32x32:rate=8:duration=3 "
	return append(films,
		indexed(t, encoded(t, "film.ts", input+x264+":open-gop=1:crf=40")), indexed(t, encoded(t, "film.ts", input+mpeg2)),
		indexed(t, encoded(t, "film.mp4", input+x264+":open-gop=1:crf=40:cabac=0")),
	)
}

// playDamaged plays other bytes by a film's index. A TS must come out well formed whatever they are.
func (f film) playDamaged(t testtool.T, data []byte, position time.Duration, scale float64) {
	cut := f.cut(t, position, scale)
	f.data, cut.Follows = data, true
	if packets, _ := f.try(t, cut); f.index.Film.PacketStride > 0 && scale != 1 {
		wantCounters(t, joined(packets))
	}
}

var someScales = []float64{1, 0.5, 2, -1, -64}

func TestDamagedFilmsEndAtEveryScale(t *testing.T) {
	t.Parallel()
	films := smallFilms(t)
	testtool.Property(t, func(t *rapid.T) {
		for _, f := range films {
			data := filmtest.Damage(t, f.data)
			for _, scale := range someScales {
				f.playDamaged(t, data, time.Duration(rapid.IntRange(0, 3).Draw(t, "from"))*time.Second, scale)
			}
		}
	})
}

func FuzzTrickPlayOfAnyBytes(f *testing.F) {
	films := smallFilms(f)
	for i, film := range films {
		f.Add(byte(i), byte(i+1), film.data)
	}
	f.Fuzz(func(t *testing.T, film, how byte, data []byte) {
		films[int(film)%len(films)].playDamaged(t, data, time.Duration(how>>6)*time.Second, someScales[int(how)%len(someScales)])
	})
}
