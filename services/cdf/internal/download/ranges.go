package download

import (
	"math"
	"strconv"
	"strings"
)

// maxRanges is how many ranges one request may name. A request for more gets the whole file.
const maxRanges = 16

// Span is the bytes from Start to before End.
type Span struct{ Start, End int64 }

// parseRanges reads a Range header for a file of size bytes (RFC 9110 §14.1.2). A header that is to
// be ignored gives ok false. One that nothing satisfies gives no spans.
func parseRanges(header string, size int64, into []Span) (spans []Span, ok bool) {
	unit, list, _ := strings.Cut(header, "=")
	if !strings.EqualFold(unit, "bytes") {
		return nil, false
	}
	var named int
	var total int64
	for spec := range strings.SplitSeq(list, ",") {
		if spec = strings.Trim(spec, " \t"); spec == "" {
			continue
		}
		span, valid := parseSpan(spec, size)
		if named++; !valid || named > maxRanges {
			return nil, false
		}
		if span.Start < span.End {
			into, total = append(into, span), total+span.End-span.Start
		}
	}
	// Overlapping ranges must not make a small request cost more than the whole file.
	return into, named > 0 && total <= size
}

func parseSpan(spec string, size int64) (Span, bool) {
	before, after, dash := strings.Cut(spec, "-")
	first, hasFirst := parseCount(before)
	last, hasLast := parseCount(after)
	switch {
	case !dash:
		return Span{}, false
	case before == "":
		return Span{max(size-last, 0), size}, hasLast
	case after == "":
		return Span{first, size}, hasFirst
	}
	return Span{first, min(last, size-1) + 1}, hasFirst && hasLast && first <= last
}

// parseCount reads digits. A number too large for any file stays too large.
func parseCount(digits string) (int64, bool) {
	if digits == "" || strings.ContainsFunc(digits, func(r rune) bool { return r < '0' || r > '9' }) {
		return 0, false
	}
	n, err := strconv.ParseInt(digits, 10, 64)
	if err != nil {
		return math.MaxInt64, true
	}
	return n, true
}
