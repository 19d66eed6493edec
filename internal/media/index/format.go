package index

import (
	"encoding/binary"
	"errors"
	"hash/crc32"
	"time"
)

// An index is a header, the unit records, the key records, the run records of each track in turn
// and a description in JSON. The description comes last because it is known last. Integers are
// big-endian, times are in microseconds, and the numbers below are sizes in bytes.
//
//	header  magic 8, version 4, description size 4, unit count 8, key count 8,
//	        CRC-32C of those 32 bytes and the description 4
//	unit    time 5, offset 6, size 4, duration 4, shown minus time 4 (signed),
//	        track 1 (with the key flag in its top bit)
//	key     unit number 8, shown 8 (signed), offset 6, size 4, PTS 5, flags 1 (bit 0: has a PTS)
//	run     time, shown, earliest, until and done 6 each (signed), frames 4, bytes 6, first bytes 4,
//	        from 6, to 6, skip 4, PID 2, track 1 (with the key flag in its top bit)
const (
	magic      = "SPANCIDX"
	headerSize = 36
	unitSize   = 24
	keySize    = 32
	runSize    = 63

	unitIsKey = 0x80
	keyHasPTS = 0x01

	// Version is the format that Writer writes.
	Version = 1
)

// The limits of the format.
const (
	// MaxTime is the longest film. It fits the 40 bits of a unit's time.
	MaxTime = 12 * 24 * time.Hour
	// MaxSpan bounds a unit's duration and the distance from its Time to its Shown.
	MaxSpan = 30 * time.Minute
	// MaxOffset is the size of the largest file, 256 TiB.
	MaxOffset = 1 << 48
	// MaxUnitSize bounds what a sender must buffer. A coded 8K key frame is a few MiB.
	MaxUnitSize = 64 << 20
	// MaxUnits keeps an index under 1.5 GiB. A day at 60 frames a second with eight sound
	// tracks has 38 million units.
	MaxUnits = 1 << 26
	// MaxTracks fits the seven bits of a unit's track.
	MaxTracks = 128
	// maxDescription bounds what Open allocates. A usual description is about 1 KiB.
	maxDescription = 1 << 20
)

var (
	// ErrDamaged reports bytes that are not a whole index.
	ErrDamaged = errors.New("damaged film index")
	// ErrVersion reports an index in a format that this release does not know.
	ErrVersion = errors.New("unknown film index version")
)

// LimitError reports a film that the format cannot hold.
type LimitError struct {
	// What names the limit, in words that follow "the film has".
	What string
}

func (e *LimitError) Error() string { return "the film has " + e.What }

// contents is the description.
type contents struct {
	Film
	// Runs holds the number of each track's runs.
	Runs []int64 `json:"runs"`
}

// runCount returns the number of all runs, and whether every track's is in range.
func (c *contents) runCount() (total int64, ok bool) {
	for _, count := range c.Runs {
		if count < 0 || count > MaxUnits {
			return 0, false
		}
		total += count
	}
	return total, len(c.Runs) == len(c.Tracks)
}

var (
	be         = binary.BigEndian
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
)

func checksum(header, description []byte) uint32 {
	return crc32.Update(crc32.Checksum(header[:32], castagnoli), castagnoli, description)
}

func putUnit(b []byte, u Unit) {
	putUint(b[0:5], uint64(u.Time.Microseconds()))
	putUint(b[5:11], uint64(u.Offset))
	be.PutUint32(b[11:], uint32(u.Size))
	be.PutUint32(b[15:], uint32(u.Duration.Microseconds()))
	be.PutUint32(b[19:], uint32(u.Shown.Microseconds()-u.Time.Microseconds()))
	b[23] = byte(u.Track)
	if u.Key {
		b[23] |= unitIsKey
	}
}

func getUnit(b []byte) Unit {
	due := time.Duration(be.Uint64(b)>>24) * time.Microsecond
	return Unit{
		Time:     due,
		Offset:   int64(be.Uint64(b[5:]) >> 16),
		Size:     int(be.Uint32(b[11:])),
		Duration: time.Duration(be.Uint32(b[15:])) * time.Microsecond,
		Shown:    due + time.Duration(int32(be.Uint32(b[19:])))*time.Microsecond,
		Track:    int(b[23] &^ unitIsKey),
		Key:      b[23]&unitIsKey != 0,
	}
}

func putKey(b []byte, k Key) {
	be.PutUint64(b[0:], uint64(k.Unit))
	be.PutUint64(b[8:], uint64(k.Shown.Microseconds()))
	putUint(b[16:22], uint64(k.Offset))
	be.PutUint32(b[22:], uint32(k.Size))
	putUint(b[26:31], uint64(k.PTS))
	b[31] = 0
	if k.HasPTS {
		b[31] = keyHasPTS
	}
}

func getKey(b []byte) Key {
	return Key{
		Unit:   int64(be.Uint64(b[0:])),
		Shown:  time.Duration(be.Uint64(b[8:])) * time.Microsecond,
		Offset: int64(be.Uint64(b[16:]) >> 16),
		Size:   int(be.Uint32(b[22:])),
		PTS:    int64(be.Uint64(b[23:]) & (1<<33 - 1)),
		HasPTS: b[31]&keyHasPTS != 0,
	}
}

func putRun(b []byte, r Run) {
	for i, t := range [...]time.Duration{r.Time, r.Shown, r.Earliest, r.Until, r.Done} {
		putUint(b[6*i:6*i+6], uint64(t.Microseconds()))
	}
	be.PutUint32(b[30:], uint32(r.Frames))
	putUint(b[34:40], uint64(r.Bytes))
	be.PutUint32(b[40:], uint32(r.FirstBytes))
	putUint(b[44:50], uint64(r.From))
	putUint(b[50:56], uint64(r.To))
	be.PutUint32(b[56:], uint32(r.Skip))
	be.PutUint16(b[60:], r.PID)
	b[62] = byte(r.Track)
	if r.Key {
		b[62] |= unitIsKey
	}
}

func getRun(b []byte) Run {
	at := func(i int) time.Duration { return time.Duration(int64(be.Uint64(b[i:]))>>16) * time.Microsecond }
	return Run{
		Time: at(0), Shown: at(6), Earliest: at(12), Until: at(18), Done: at(24),
		Frames:     int(be.Uint32(b[30:])),
		Bytes:      int64(be.Uint64(b[34:]) >> 16),
		FirstBytes: int(be.Uint32(b[40:])),
		From:       int64(be.Uint64(b[44:]) >> 16),
		To:         int64(be.Uint64(b[50:]) >> 16),
		Skip:       int(be.Uint32(b[56:])),
		PID:        be.Uint16(b[60:]),
		Track:      int(b[62] &^ unitIsKey),
		Key:        b[62]&unitIsKey != 0,
	}
}

// putUint fills b with the low bytes of v.
func putUint(b []byte, v uint64) {
	for i := len(b) - 1; i >= 0; i-- {
		b[i] = byte(v)
		v >>= 8
	}
}
