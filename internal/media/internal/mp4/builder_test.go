package mp4

import (
	"slices"
)

// The builder writes files that no muxer would. It shares no code with the parser.

func boxOf(kind string, body ...[]byte) []byte {
	joined := slices.Concat(body...)
	return slices.Concat(u32(8+len(joined)), []byte(kind), joined)
}

func u32(values ...int) (b []byte) {
	for _, v := range values {
		b = be.AppendUint32(b, uint32(v))
	}
	return b
}

func u64(v int) []byte { return be.AppendUint64(nil, uint64(v)) }

// listOf is a box of version 0 that counts its entries, each of so many 32-bit values.
func listOf(kind string, width int, values ...int) []byte {
	return boxOf(kind, u32(0, len(values)/width), u32(values...))
}

func prefixed(unit []byte) []byte { return append(u32(len(unit))[2:], unit...) }

var (
	anSPS = []byte{0x67, 0x42}
	aPPS  = []byte{0x68, 0xce}
	ftyp  = boxOf("ftyp", []byte("isom"), u32(0))
)

func videoEntry(tag string, children ...[]byte) []byte {
	return boxOf(tag, u32(0, 1, 0, 0, 0, 0, 320<<16|180), make([]byte, 50), slices.Concat(children...))
}

func avcEntry(tag string, sps []byte) []byte {
	return videoEntry(tag, boxOf("avcC", []byte{1, 66, 0, 30, 0xff, 0xe1}, prefixed(sps), []byte{1}, prefixed(aPPS)))
}

func soundEntry(tag string, object byte, config ...byte) []byte {
	decoder := slices.Concat([]byte{object}, make([]byte, 12), []byte{5, byte(len(config))}, config)
	stream := slices.Concat([]byte{0, 1, 0, 4, byte(len(decoder))}, decoder)
	return boxOf(tag, u32(0, 1, 0, 0, 2<<16|16, 0, 48000<<16), boxOf("esds", u32(0), []byte{3, byte(len(stream))}, stream))
}

type testSample struct {
	size, length, lag int
	key               bool
	content           []byte
}

type testTrack struct {
	handler   string
	timescale int
	entries   [][]byte
	samples   []testSample
	disabled  bool
	edits     []int // length in milliseconds, media time and speed of each

	perChunk    int
	sizeBits    int // for an stz2 box
	wideOffsets bool
	firstDecode int // of the first fragment
	// replace stands in for the boxes of the stbl or the trak that it names.
	replace map[string][]byte

	offsets []int // filled in by the builder
}

const atSpeed = 1 << 16

// video has 25 frames a second and a key frame every second.
func video(frames int) *testTrack {
	t := &testTrack{handler: "vide", timescale: 1000, entries: [][]byte{avcEntry("avc1", anSPS)}, perChunk: 5}
	for i := range frames {
		t.samples = append(t.samples, testSample{size: 1 + i%3, length: 40, key: i%25 == 0})
	}
	return t
}

// sound has 50 frames a second.
func sound(frames int) *testTrack {
	return &testTrack{
		handler: "soun", timescale: 48000, entries: [][]byte{soundEntry("mp4a", 0x40, 0x11, 0x90)}, perChunk: 7,
		samples: slices.Repeat([]testSample{{size: 2, length: 960, key: true}}, frames),
	}
}

func (t *testTrack) with(kind string, box []byte) *testTrack {
	if t.replace == nil {
		t.replace = map[string][]byte{}
	}
	t.replace[kind] = box
	return t
}

func (t *testTrack) coded(entries ...[]byte) *testTrack {
	t.entries = entries
	return t
}

func (t *testTrack) edited(edits ...int) *testTrack {
	t.edits = edits
	return t
}

func (t *testTrack) pick(kind string, usual []byte) []byte {
	if box, ok := t.replace[kind]; ok {
		return box
	}
	return usual
}

// store appends the samples' bytes to data, which starts at byte base of the file.
func (t *testTrack) store(data []byte, base int, samples []testSample) []byte {
	for _, s := range samples {
		t.offsets = append(t.offsets, base+len(data))
		data = append(append(data, s.content...), make([]byte, s.size-len(s.content))...)
	}
	return data
}

func (t *testTrack) trak(id int, samples []testSample) []byte {
	enabled := 1
	if t.disabled {
		enabled = 0
	}
	var edts []byte
	if t.edits != nil {
		edts = boxOf("edts", listOf("elst", 3, t.edits...))
	}
	const french = ('f'-0x60)<<10 | ('r'-0x60)<<5 | ('a' - 0x60)
	return boxOf("trak", t.pick("tkhd", boxOf("tkhd", u32(enabled, 0, 0, id))), t.pick("edts", edts), t.pick("tref", nil), boxOf("mdia",
		boxOf("mdhd", u32(0, 0, 0, t.timescale, 0, french<<16)),
		boxOf("hdlr", u32(0, 0), []byte(t.handler)),
		boxOf("minf", t.pick("dinf", nil), t.stbl(samples))))
}

func (t *testTrack) stbl(samples []testSample) []byte {
	var steps, lags, keys, layout []int
	var offsets []byte
	extend := func(runs []int, value int) []int {
		if n := len(runs); n > 0 && runs[n-1] == value {
			runs[n-2]++
			return runs
		}
		return append(runs, 1, value)
	}
	chunks := 0
	for i, s := range samples {
		steps, lags = extend(steps, s.length), extend(lags, s.lag)
		if s.key {
			keys = append(keys, i+1)
		}
		if i%t.perChunk != 0 {
			continue
		}
		if chunks++; i == 0 || len(samples)-i < t.perChunk {
			layout = append(layout, chunks, min(t.perChunk, len(samples)-i), 1)
		}
		if t.wideOffsets {
			offsets = append(offsets, u32(t.offsets[i]>>32)...)
		}
		offsets = append(offsets, u32(t.offsets[i])...)
	}
	stco, stss := "stco", listOf("stss", 1, keys...)
	if t.wideOffsets {
		stco = "co64"
	}
	if len(keys) == len(samples) {
		stss = nil
	}
	return boxOf("stbl",
		t.pick("stsd", boxOf("stsd", u32(0, len(t.entries)), slices.Concat(t.entries...))),
		t.pick("stts", listOf("stts", 2, steps...)), t.pick("ctts", listOf("ctts", 2, lags...)),
		t.pick("stss", stss), t.pick("stsc", listOf("stsc", 3, layout...)),
		t.pick("stsz", t.stsz(samples)), t.pick("stco", boxOf(stco, u32(0, chunks), offsets)))
}

func (t *testTrack) stsz(samples []testSample) []byte {
	var sizes []byte
	for i, s := range samples {
		switch {
		case t.sizeBits == 0:
			sizes = append(sizes, u32(s.size)...)
		case t.sizeBits > 4:
			sizes = append(sizes, u32(s.size)[4-t.sizeBits/8:]...)
		case i%2 == 0:
			sizes = append(sizes, byte(s.size<<4))
		default:
			sizes[i/2] |= byte(s.size)
		}
	}
	if t.sizeBits != 0 {
		return boxOf("stz2", u32(0, t.sizeBits, len(samples)), sizes)
	}
	if len(samples) > 0 && samples[0].size > 0 && !slices.ContainsFunc(samples, func(s testSample) bool { return s.size != samples[0].size }) {
		return boxOf("stsz", u32(0, samples[0].size, len(samples)))
	}
	return boxOf("stsz", u32(0, 0, len(samples)), sizes)
}

func moovOf(boxes ...[]byte) []byte {
	return boxOf("moov", boxOf("mvhd", u32(0, 0, 0, 1000)), slices.Concat(boxes...))
}

// plainParts returns the sample bytes, for a place at byte base, and the moov box.
func plainParts(base int, tracks ...*testTrack) (data, moov []byte) {
	var traks []byte
	for i, t := range tracks {
		t.offsets = nil
		data = t.store(data, base, t.samples)
		traks = append(traks, t.trak(i+1, t.samples)...)
	}
	return data, moovOf(traks)
}

// plain puts the moov box last, behind an mdat box with a 64-bit size.
func plain(tracks ...*testTrack) []byte {
	data, moov := plainParts(len(ftyp)+16, tracks...)
	return slices.Concat(ftyp, u32(1), []byte("mdat"), u64(16+len(data)), data, moov)
}

// openEnded puts the moov box first, and gives the mdat box a size of zero.
func openEnded(tracks ...*testTrack) []byte {
	_, moov := plainParts(0, tracks...)
	data, moov := plainParts(len(ftyp)+len(moov)+8, tracks...)
	return slices.Concat(ftyp, moov, u32(0), []byte("mdat"), data)
}

func initOf(tracks ...*testTrack) []byte {
	var traks, trexes []byte
	for i, t := range tracks {
		t.offsets = nil
		traks = append(traks, t.trak(i+1, nil)...)
		trexes = append(trexes, boxOf("trex", u32(0, i+1, 1, 40, 0, 0))...)
	}
	return slices.Concat(ftyp, moovOf(traks, boxOf("mvex", trexes)))
}

// fragmented gives each moof box so many samples of each track. Only its first run has a data offset.
func fragmented(perFragment int, tracks ...*testTrack) []byte {
	file := initOf(tracks...)
	decode := make([]int, len(tracks))
	for from := 0; slices.ContainsFunc(tracks, func(t *testTrack) bool { return from < len(t.samples) }); from += perFragment {
		part := func(t *testTrack) []testSample {
			return t.samples[min(from, len(t.samples)):min(from+perFragment, len(t.samples))]
		}
		moof := func(dataOffset int) []byte {
			var trafs []byte
			for i, t := range tracks {
				trafs = append(trafs, traf(i+1, t.firstDecode+decode[i], dataOffset, part(t))...)
			}
			return boxOf("moof", trafs)
		}
		file = append(file, moof(len(moof(0))+8)...)
		var data []byte
		for i, t := range tracks {
			data = t.store(data, len(file)+8, part(t))
			for _, s := range part(t) {
				decode[i] += s.length
			}
		}
		file = append(file, boxOf("mdat", data)...)
	}
	return file
}

func traf(id, decode, dataOffset int, samples []testSample) []byte {
	run := u32(0x01000f00, len(samples))
	if id == 1 {
		run = u32(0x01000f01, len(samples), dataOffset)
	}
	for _, s := range samples {
		flags := 0x10000
		if s.key {
			flags = 0
		}
		run = append(run, u32(s.length, s.size, flags, s.lag)...)
	}
	return boxOf("traf", boxOf("tfhd", u32(0, id)), boxOf("tfdt", u32(1<<24), u64(decode)), boxOf("trun", run))
}
