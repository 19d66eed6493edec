package ts

import (
	"time"

	"github.com/spancast/spancast/internal/media/index"
)

const (
	// maxJunk is how far into the file the first packet may start.
	maxJunk = 1 << 20
	// maxUnitSize bounds the bytes of a unit.
	maxUnitSize = 1 << 20
	// maxWait bounds, in packets, each wait for something further on in the file: the first
	// tables, the next clock reading, the end of a key frame. So it also bounds what is queued
	// meanwhile. It is about 60 MiB, or six seconds at 80 Mbit/s.
	maxWait = index.MaxUnitSize/204 - 1
	// maxSectionSize is the largest PAT or PMT (ISO/IEC 13818-1 §2.4.4).
	maxSectionSize = 1024
	// maxSectionPackets bounds the packets over which a section is spread. The largest needs six.
	maxSectionPackets = 32
	// maxTableRun is how many table packets before a key frame move into its unit.
	maxTableRun = 32
	// maxPictureHeader bounds the search of a PES packet for its first slice.
	maxPictureHeader = 64 << 10
	// maxHeldStamps is how many time stamps may pass with no PCR before they become the clock.
	maxHeldStamps = 1024
	// maxClockStep is the longest step of a clock that can be real, as in a slide show.
	maxClockStep = 60 * ticksPerSecond
	// maxKeyWait is how long video may run with no key frame before we stop expecting any.
	maxKeyWait = 15 * time.Second
	// maxPicture and maxSoundPES bound what is gathered of a coded picture, and of a PES packet of
	// sound. The rest is cut off.
	maxPicture  = 32 << 20
	maxSoundPES = 256 << 10
	// maxParameterSets bounds the bytes and maxSetCount the number of a track's parameter sets.
	maxParameterSets = 32 << 10
	maxSetCount      = 31
	// maxMisfits is how many scrambled PES packets, or frames of sound close together that have
	// other settings, pass for damage.
	maxMisfits = 8

	windowSize = 256 << 10
)
