package ts

import "github.com/spancast/spancast/internal/media/index"

// mark is a place where a unit must start.
type mark struct {
	// cut is the unit's first packet: the frame's own, or that of the tables just before it.
	cut int64
	// blind says that this is no key frame, but that from here on they cannot be seen.
	blind bool

	first, last int64 // the packets of a key frame
	pts         int64
	hasPTS      bool
}

// keyFinder finds the key frames of one video stream.
type keyFinder struct {
	emit  func(mark)
	video index.Track
	// blind is set from a blind mark to the next key frame.
	blind bool
	// flagged is set once the random_access_indicator has shown a key frame that the payload could not.
	flagged bool

	// The PES packet that is being read, when open is set.
	open         bool
	frame        mark
	verdict      verdict
	randomAccess bool
	head         []byte
	picture      picture
}

func (k *keyFinder) follow(video index.Track, packet int64) {
	if sameStream(video, k.video) {
		return
	}
	k.close()
	k.video, k.flagged = video, false
	if video.PID == nullPID {
		k.goBlind(packet)
	}
}

func (k *keyFinder) goBlind(cut int64) {
	if !k.blind {
		k.blind = true
		k.emit(mark{cut: cut, blind: true})
	}
}

// feed takes any packet. A frame that starts in it is cut at packet number cut.
func (k *keyFinder) feed(p *packet, cut int64) {
	if k.open && p.number-k.frame.first >= maxWait {
		k.close()
	}
	if p.pid != k.video.PID || p.pid == nullPID || len(p.payload) == 0 {
		return
	}
	if p.starts {
		k.close()
		k.open, k.verdict, k.randomAccess = true, undecided, p.randomAccess
		k.frame, k.head, k.picture = mark{cut: cut, first: p.number}, k.head[:0], picture{}
	}
	if !k.open {
		return
	}
	k.frame.last = p.number
	switch {
	case k.verdict != undecided:
	case p.scrambled:
		k.goByFlag()
	default:
		k.head = append(k.head, p.payload...)
		k.judge(len(k.head) >= maxPictureHeader)
	}
	k.open = k.verdict != otherFrame
}

func (k *keyFinder) judge(whole bool) {
	h, ok := parsePES(k.head)
	k.frame.pts, k.frame.hasPTS = h.pts, h.hasPTS
	switch {
	case ok && (h.scrambled || !canJudge(k.video.Codec)):
		k.goByFlag()
	case ok:
		k.verdict = k.picture.judge(k.video.Codec, k.head[h.size:], whole)
	}
	if whole && k.verdict == undecided {
		k.verdict = keyIf(k.randomAccess)
	}
}

// goByFlag judges a frame that cannot be read by the random_access_indicator, which is never
// scrambled, but which not every muxer sets.
func (k *keyFinder) goByFlag() {
	k.verdict = keyIf(k.randomAccess)
	if k.flagged = k.flagged || k.randomAccess; !k.flagged {
		k.goBlind(k.frame.cut)
	}
}

// close ends the open frame.
func (k *keyFinder) close() {
	if !k.open {
		return
	}
	if k.open = false; k.verdict == undecided {
		k.judge(true)
	}
	if k.verdict == keyFrame {
		k.blind = false
		k.emit(k.frame)
	}
}

// settled returns the packet before which no more marks can come, if none starts before next.
func (k *keyFinder) settled(next int64) int64 {
	if k.open {
		return k.frame.cut
	}
	return next
}
