package config

import (
	"cmp"
	"encoding"
	"fmt"
	"reflect"
	"slices"
	"strings"

	"github.com/agnivade/levenshtein"
	"go.yaml.in/yaml/v3"
)

const (
	maxMistakes = 20
	// maxValues bounds what aliases can expand to.
	maxValues = 1_000_000
	// maxMergeDepth bounds a chain of << keys, which may be a circle.
	maxMergeDepth = 16
)

// decoder fills structs, slices and text values from a YAML tree. The library's own decoding
// could name neither the place of a bad value nor the keys that would fit. Nesting is bounded by
// that of the Go types.
type decoder struct {
	fileName string
	lines    map[string]int // by place, such as "zones[3].network"
	values   int
	mistakes []error
}

func (d *decoder) refuse(place, format string, args ...any) {
	d.refuseAt(d.lines[place], place, format, args...)
}

func (d *decoder) refuseAt(line int, place, format string, args ...any) {
	if len(d.mistakes) < maxMistakes {
		d.mistakes = append(d.mistakes, fmt.Errorf("%s:%d: %s: %s", d.fileName, line, cmp.Or(place, "top level"), fmt.Sprintf(format, args...)))
	}
}

// spent counts one value, and reports whether decoding should stop.
func (d *decoder) spent(n *yaml.Node, place string) bool {
	if d.values++; d.values == maxValues {
		d.refuseAt(n.Line, place, "the file expands to more than %d values", maxValues)
	}
	return d.values >= maxValues || len(d.mistakes) == maxMistakes
}

func isNull(n *yaml.Node) bool { return n.Kind == yaml.ScalarNode && n.ShortTag() == "!!null" }

func resolve(n *yaml.Node) *yaml.Node { return cmp.Or(n.Alias, n) }

func (d *decoder) decode(n *yaml.Node, place string, into reflect.Value) {
	if d.spent(n, place) {
		return
	}
	d.lines[place] = n.Line
	n = resolve(n)
	text, isText := reflect.TypeAssert[encoding.TextUnmarshaler](into.Addr())
	switch {
	case isText && isNull(n):
		d.refuse(place, "the value is missing")
	case isText && n.Kind != yaml.ScalarNode:
		d.refuse(place, "this must be a single value")
	case isText:
		if err := text.UnmarshalText([]byte(strings.TrimSpace(n.Value))); err != nil {
			d.refuse(place, "%v", err)
		}
	case into.Kind() == reflect.Slice:
		d.decodeList(n, place, into)
	case !isNull(n):
		d.decodeMapping(n, place, into, 0)
	}
}

func (d *decoder) decodeList(n *yaml.Node, place string, into reflect.Value) {
	// An empty section removes all that is stored, which a file that was cut off must not do.
	if isNull(n) && !strings.Contains(place, "[") {
		d.refuse(place, "the section has no entries; to remove all that are stored, write []")
		return
	}
	if n.Kind != yaml.SequenceNode && !isNull(n) {
		d.refuse(place, `this must be a list; start each entry with "- ", or write [first, second]`)
		return
	}
	into.Set(reflect.MakeSlice(into.Type(), 0, 0))
	for i, entry := range n.Content {
		if d.spent(entry, place) {
			return
		}
		into.Set(reflect.Append(into, reflect.Zero(into.Type().Elem())))
		d.decode(entry, fmt.Sprintf("%s[%d]", place, i), into.Index(i))
	}
}

func (d *decoder) decodeMapping(n *yaml.Node, place string, into reflect.Value, depth int) {
	keys := keysOf(into.Type())
	if n.Kind != yaml.MappingNode {
		d.refuseAt(n.Line, place, `this must be "key: value" pairs, with the keys %s`, strings.Join(keys, ", "))
		return
	}
	// Merged keys go first, so that the mapping's own override them.
	for pair := range slices.Chunk(n.Content, 2) {
		if pair[0].ShortTag() == "!!merge" {
			d.merge(pair[1], place, into, depth+1)
		}
	}
	seen := make([]int, len(keys))
	for pair := range slices.Chunk(n.Content, 2) {
		key := resolve(pair[0])
		switch field := slices.Index(keys, key.Value); {
		case d.spent(key, place):
			return
		case key.ShortTag() == "!!merge":
		case field < 0:
			d.refuseAt(key.Line, place, "unknown key %.60q; %s", key.Value, likelyFix(key.Value, keys))
		case seen[field] > 0:
			d.refuseAt(key.Line, place, "the key %q is on line %d already; join the two", key.Value, seen[field])
		default:
			seen[field] = key.Line
			d.decode(pair[1], strings.TrimPrefix(place+"."+key.Value, "."), into.Field(field))
		}
	}
}

func (d *decoder) merge(n *yaml.Node, place string, into reflect.Value, depth int) {
	if depth > maxMergeDepth {
		d.refuseAt(n.Line, place, "<< keys are nested more than %d deep", maxMergeDepth)
		return
	}
	sources := []*yaml.Node{n}
	if n = resolve(n); n.Kind == yaml.SequenceNode {
		sources = n.Content
	}
	for _, source := range slices.Backward(sources) {
		if d.spent(source, place) {
			return
		}
		d.decodeMapping(resolve(source), place, into, depth)
	}
}

func keysOf(t reflect.Type) []string {
	keys := make([]string, t.NumField())
	for i := range keys {
		keys[i], _, _ = strings.Cut(t.Field(i).Tag.Get("yaml"), ",")
	}
	return keys
}

func likelyFix(key string, keys []string) string {
	const near, longest = 2, 64
	if len(key) <= longest {
		distance := func(known string) int { return levenshtein.ComputeDistance(strings.ToLower(key), known) }
		if best := slices.MinFunc(keys, func(a, b string) int { return distance(a) - distance(b) }); distance(best) <= near {
			return fmt.Sprintf("did you mean %q?", best)
		}
	}
	return "the keys here are " + strings.Join(keys, ", ")
}
