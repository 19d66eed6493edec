// Package mp4 indexes MP4 and QuickTime files, plain or fragmented (ISO/IEC 14496-12 and -15).
//
// It reads boxes itself because the MP4 libraries decode a sample table into one slice, whose
// size grows with the film and is chosen by the file.
package mp4

import (
	"github.com/spancast/spancast/internal/media/index"
	"github.com/spancast/spancast/internal/media/internal/source"
)

// Brand is the family of a file, as its first box tells it.
type Brand int

// The brands that Probe tells apart.
const (
	NotMP4    Brand = iota
	ISO             // MP4, and any brand not named below
	QuickTime       // also a file from before there were brands
	Audio           // M4A and M4B
	Mobile          // 3GPP
	Segment         // a media segment without its movie box
	Image           // HEIF and AVIF
)

// Probe returns the brand of file.
func Probe(file *source.File) (Brand, error) {
	const headSize = 12
	if file.Size() < headSize {
		return NotMP4, nil
	}
	head, err := file.Read(0, headSize)
	if err != nil {
		return NotMP4, err
	}
	// Text can spell a box type, but its first four bytes then make a size of over 160 MB.
	if int64(be.Uint32(head)) > file.Size() && head[0] >= '\t' {
		return NotMP4, nil
	}
	switch string(head[4:8]) {
	case "ftyp":
		return majorBrand(string(head[8:])), nil
	case "styp", "sidx", "moof":
		return Segment, nil
	case "moov", "mdat", "wide", "free", "skip", "pnot":
		return QuickTime, nil
	}
	return NotMP4, nil
}

func majorBrand(name string) Brand {
	switch name {
	case "qt  ":
		return QuickTime
	case "M4A ", "M4B ":
		return Audio
	case "heic", "heix", "mif1", "avif":
		return Image
	}
	if name[:3] == "3gp" {
		return Mobile
	}
	return ISO
}

// Index sends one unit for each sample of file to sink, in decode order, and describes the film.
func Index(file *source.File, sink source.Sink) (index.Film, error) {
	m, err := readMovie(newReader(file))
	if err != nil {
		return index.Film{}, err
	}
	if err := m.chooseTracks(); err != nil {
		return index.Film{}, err
	}
	return m.merge(sink)
}
