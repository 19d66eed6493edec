// Package flow reads the files that describe procedures, compares them with recorded messages, and
// draws them. ../README.md describes the format.
package flow

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"
)

const maxLines = 500

// Flow is one procedure's figure.
type Flow struct {
	Title string
	Lines []Line
}

// Kind is what a line demands. It is the line's first word.
type Kind string

// The kinds of line.
const (
	// Next comes once, after the Next lines above it.
	Next Kind = ""
	// Later comes once or more, at any time after the Next lines above it.
	Later Kind = "later"
	// Maybe comes any number of times, anywhere.
	Maybe Kind = "maybe"
	Never Kind = "never"
	// Note demands nothing.
	Note Kind = "note"
)

// Any stands for every participant or text, in Maybe and Never lines.
const Any = "*"

// Line is an arrow, or a note over From and To, of which To may be empty.
type Line struct {
	Kind     Kind
	From, To string
	Response bool
	Text     string
	// Remark is for readers, and is not compared.
	Remark string
}

// roles are in the order in which diagrams show them.
var roles = []string{"UE", "SCF", "IPTV", "Provider", "Operator", "Manager", "CDNCF", "ALF", "CCF", "CDF", "COF"}

var (
	arrowPattern = regexp.MustCompile(`^(?:(later|maybe|never) )?([\w*]+) ?(--?>) ?([\w*]+) ?: ?([^()]*?)(?: ?\((.+)\))?$`)
	notePattern  = regexp.MustCompile(`^note (\w+)(?: ?, ?(\w+))? ?: ?(.+)$`)
)

// Parse reads a flow. name is what errors call it.
func Parse(name, text string) (*Flow, error) {
	f, number := &Flow{}, 0
	for raw := range strings.Lines(text) {
		number++
		if err := f.add(strings.Join(strings.Fields(raw), " ")); err != nil {
			return nil, fmt.Errorf("%s:%d: %w", name, number, err)
		}
	}
	if !slices.ContainsFunc(f.Lines, Line.required) {
		return nil, fmt.Errorf("%s: there is no message that must be sent", name)
	}
	return f, nil
}

func (f *Flow) add(text string) error {
	title, isTitle := strings.CutPrefix(text, "title ")
	switch {
	case !utf8.ValidString(text) || strings.ContainsFunc(text, unicode.IsControl):
		return errors.New("this is not text in UTF-8")
	case text == "" || text[0] == '#':
		return nil
	case isTitle != (f.Title == ""):
		return errors.New(`a flow has one line like "title Early dynamic acquisition", and it comes first`)
	case isTitle:
		f.Title = title
		return nil
	case len(f.Lines) == maxLines:
		return fmt.Errorf("a flow has at most %d lines", maxLines)
	}
	l, err := ParseLine(text)
	f.Lines = append(f.Lines, l)
	return err
}

// ParseLine reads an arrow or a note.
func ParseLine(text string) (l Line, err error) {
	if m := notePattern.FindStringSubmatch(text); m != nil {
		l = Line{Kind: Note, From: m[1], To: m[2], Text: m[3]}
	} else if m := arrowPattern.FindStringSubmatch(text); m != nil && m[5] != "" {
		l = Line{Kind: Kind(m[1]), From: m[2], Response: m[3] == "-->", To: m[4], Text: m[5], Remark: m[6]}
	} else {
		return l, fmt.Errorf(`%.80q is neither like "CDNCF -> ALF: Qq LocateAsset (remark)" nor like "note CCF: text"`, text)
	}
	if l.required() && slices.Contains([]string{l.From, l.To, l.Text}, Any) {
		return l, errors.New("only maybe and never lines can have a *")
	}
	for _, name := range l.participants() {
		if !slices.Contains(roles, roleOf(name)) {
			return l, fmt.Errorf("%.40q is no participant; use one of %s, with a number if there are several", name, strings.Join(roles, ", "))
		}
	}
	return l, nil
}

func roleOf(name string) string { return strings.TrimRight(name, "0123456789") }

func (l Line) required() bool { return l.Kind == Next || l.Kind == Later }

func (l Line) participants() []string {
	return slices.DeleteFunc([]string{l.From, l.To}, func(name string) bool { return name == "" || name == Any })
}

func arrow(response bool) string {
	if response {
		return " --> "
	}
	return " -> "
}

func (l Line) String() string {
	if l.Kind == Note {
		return "note " + strings.Join(l.participants(), ", ") + ": " + l.Text
	}
	return strings.TrimLeft(string(l.Kind)+" "+l.From+arrow(l.Response)+l.To+": "+l.label(), " ")
}

func (l Line) label() string {
	if l.Remark == "" {
		return l.Text
	}
	return l.Text + " (" + l.Remark + ")"
}

// String returns f in a form that Parse reads.
func (f *Flow) String() string {
	var text strings.Builder
	fmt.Fprintln(&text, "title", f.Title)
	for _, l := range f.Lines {
		fmt.Fprintln(&text, l)
	}
	return text.String()
}
