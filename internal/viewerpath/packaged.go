package viewerpath

import (
	"strconv"
	"strings"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/media/packager"
)

const (
	hls  = "/hls/"
	dash = "/dash/"

	// HLSEntry is the manifest at which an HLS player starts.
	HLSEntry = "index.m3u8"
	// DASHEntry is the same for DASH.
	DASHEntry = "index.mpd"

	// maxFolder holds the longest version, with any format.
	maxFolder = 72
)

var errNoFile = fault.New(fault.UnknownAsset, "nothing is here; players start at %sID/%s or %sID/%s", hls, HLSEntry, dash, DASHEntry)

// Packaged is a file of HLS or DASH. After /hls/ID/, /dash/ID/ or /session/ID/, its path is the name
// of an entry manifest, or FOLDER/RENDITION/NAME for a child.
type Packaged struct {
	// Owner is the path of the file's asset or session, for Resolve. Whoever may download that may
	// have the file.
	Owner string
	// Folder and Rendition are empty for an entry manifest.
	Folder, Rendition, Name string
	ContentType             string

	route, tail string
}

// Folder returns the folder of a version's children. The same path in it always has the same bytes.
func Folder(version string) string { return version + "-" + strconv.Itoa(packager.Format) }

// ParsePackaged reports whether path lies where packaged files do. Check says whether it names one.
func ParsePackaged(path string) (p Packaged, ok bool) {
	local := path
	if rest, ok := strings.CutPrefix(path, forward); ok {
		host, _, _ := strings.Cut(rest, "/")
		local = rest[len(host):]
	}
	switch {
	case strings.HasPrefix(local, hls):
		p.route = hls
	case strings.HasPrefix(local, dash):
		p.route = dash
	case strings.HasPrefix(path, session):
		p.route = session
	default:
		return p, false
	}
	id, tail, _ := strings.Cut(local[len(p.route):], "/")
	switch {
	case p.route != session:
		p.Owner = path[:len(path)-len(local)] + vod + id
	case tail == "":
		return Packaged{}, false
	default:
		p.Owner = OfSession(id)
	}
	p.name(tail)
	return p, true
}

// name leaves p without a type unless tail is well formed.
func (p *Packaged) name(tail string) {
	p.tail = tail
	if tail == HLSEntry && p.route != dash || tail == DASHEntry && p.route != hls {
		p.Name = tail
	} else {
		folder, rest, _ := strings.Cut(tail, "/")
		rendition, name, _ := strings.Cut(rest, "/")
		if !validFolder(folder) || !asset.ValidRendition(rendition) || name == HLSEntry || name == DASHEntry {
			return
		}
		p.Folder, p.Rendition, p.Name = folder, rendition, name
	}
	if contentType, ok := packager.ContentType(p.Name); ok {
		p.ContentType = contentType
	}
}

// validFolder takes any format, since a router and a CDF may be of different releases.
func validFolder(folder string) bool {
	version, format, _ := strings.Cut(folder, "-")
	return version != "" && strings.Trim(version, "0123456789abcdef") == "" &&
		format != "" && strings.Trim(format, "0123456789") == "" && len(folder) <= maxFolder
}

// Check refuses a path that could name no file of any asset.
func (p Packaged) Check() error {
	if p.ContentType == "" {
		return errNoFile
	}
	return nil
}

// PathOf is Path for a file of t's asset that has passed Check. The zero file stands for the asset itself.
func (t Target) PathOf(file Packaged) string {
	if file.route == "" {
		return t.Path()
	}
	return t.under(file.route) + "/" + file.tail
}
