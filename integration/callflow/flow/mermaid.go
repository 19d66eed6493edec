package flow

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
)

// escape keeps text from being read as Mermaid or HTML.
var escape = strings.NewReplacer("#", "#35;", ";", "#59;", "<", "#lt;", ">", "#gt;", "%", "#37;", "`", "#96;").Replace

// Mermaid draws f as a sequence diagram.
func (f *Flow) Mermaid() string {
	var names []string
	for _, l := range f.Lines {
		names = append(names, l.participants()...)
	}
	slices.SortFunc(names, func(a, b string) int {
		return cmp.Or(slices.Index(roles, roleOf(a))-slices.Index(roles, roleOf(b)), strings.Compare(a, b))
	})
	names = slices.Compact(names)
	out := []string{"sequenceDiagram"}
	for _, name := range names {
		out = append(out, "participant "+name)
	}
	for _, l := range f.Lines {
		head, label := "->>", escape(l.label())
		switch l.Kind {
		case Later:
			head = "-)"
		case Maybe:
			head, label = "-)", "maybe: "+label
		case Never:
			head, label = "-x", "never: "+label
		}
		if l.Response {
			head = "-" + head
		}
		switch {
		case l.Kind == Note:
			out = append(out, fmt.Sprintf("Note over %s: %s", strings.Join(l.participants(), ","), label))
		case l.From == Any || l.To == Any:
			ends := strings.ReplaceAll(", from "+l.From+" to "+l.To, Any, "anyone")
			out = append(out, fmt.Sprintf("Note over %s,%s: %s", names[0], names[len(names)-1], label+ends))
		default:
			out = append(out, l.From+head+l.To+": "+label)
		}
	}
	return strings.Join(out, "\n    ") + "\n"
}
