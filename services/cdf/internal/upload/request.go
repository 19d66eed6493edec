package upload

import (
	"net/http"
	"regexp"
	"strconv"

	"github.com/spancast/spancast/internal/fault"
)

// unknown is the size of a file that nobody has stated.
const unknown = -1

// piece is what a request says of its body.
type piece struct {
	offset, total int64
	// isLast says that the file ends with the body, whatever its size.
	isLast bool
}

var contentRange = regexp.MustCompile(`^bytes ([0-9]{1,18})-[0-9]{1,18}/([0-9]{1,18}|\*)$`)

// pieceOf reads a PATCH of tus 1.0, or a PUT with or without a Content-Range.
func pieceOf(method string, h http.Header, length int64) (p piece, err error) {
	p.total = unknown
	switch parts := contentRange.FindStringSubmatch(h.Get("Content-Range")); {
	case method == http.MethodPatch:
		if p.offset, err = count(h, "Upload-Offset"); err == nil && h.Get("Upload-Length") != "" {
			p.total, err = count(h, "Upload-Length")
		}
	case h.Get("Content-Range") == "":
		p.total, p.isLast = length, true
	case parts == nil:
		err = fault.New(fault.BadField, "Content-Range must be like bytes 1000-1999/5000")
	default:
		if p.offset, _ = strconv.ParseInt(parts[1], 10, 64); parts[2] != "*" {
			p.total, _ = strconv.ParseInt(parts[2], 10, 64)
		}
	}
	if err == nil && p.total == 0 {
		err = fault.New(fault.BadField, "the file is empty")
	}
	return p, err
}

func count(h http.Header, name string) (int64, error) {
	n, err := strconv.ParseUint(h.Get(name), 10, 60)
	if err != nil {
		return 0, fault.New(fault.BadField, "%s must be a count of bytes", name)
	}
	return int64(n), nil
}
