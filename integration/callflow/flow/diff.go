package flow

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
)

// Diff lists the record, with a - at each line that has no message and a + at each message that
// should not be there. A dot marks those that the flow need not mention.
func (r *Result) Diff() string {
	var out strings.Builder
	out.WriteString("- in the flow, but not recorded there    + recorded, but not allowed    . allowed\n")
	// A missing line is shown after the message of the Next line above it.
	missing, above := map[int][]Line{}, none
	for i, l := range r.flow.Lines {
		if l.required() && r.at[i] == none {
			missing[above] = append(missing[above], l)
		} else if l.Kind == Next {
			above = r.at[i]
		}
	}
	for j := none; j < len(r.messages); j++ {
		switch {
		case j == none:
		case r.faults[j] != "":
			fmt.Fprintf(&out, "+ %s    <- %s\n", r.describe(r.messages[j]), r.faults[j])
		case slices.Contains(r.at, j):
			fmt.Fprintf(&out, "  %s\n", r.describe(r.messages[j]))
		default:
			fmt.Fprintf(&out, ". %s\n", r.describe(r.messages[j]))
		}
		for _, l := range missing[j] {
			fmt.Fprintf(&out, "- %s\n", l)
		}
	}
	for _, name := range slices.Sorted(maps.Keys(r.bound)) {
		if id := r.bound[name].ID; id != "" {
			fmt.Fprintf(&out, "%s is %s. ", name, id)
		}
	}
	return strings.TrimSpace(out.String())
}

func (r *Result) describe(m Message) string {
	name := func(p Party) string { return cmp.Or(r.nameOf(p), strings.TrimSuffix(p.Role+"["+p.ID+"]", "[]")) }
	return Line{From: name(m.From), To: name(m.To), Response: m.Response, Text: m.Text, Remark: m.Call}.String()
}
