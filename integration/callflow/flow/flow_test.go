package flow

import (
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/spancast/spancast/internal/testtool"
)

const head = "title T\nUE -> CDF: RTSP PLAY\n"

var refusals = map[string]string{
	"":                                        "no message that must be sent",
	"title T\nnever UE -> CDF: X":             "no message that must be sent",
	"UE -> CDF: X":                            "f:1: a flow has one line like",
	head + "title U":                          "f:3: a flow has one line like",
	head + "\nUE => CDF: X":                   `f:4: "UE => CDF: X" is neither`,
	head + "UE -> CDF:":                       "is neither",
	head + "UE -> CDF: (remark)":              "is neither",
	head + "UE -> CDF: X (remark":             "is neither",
	head + "soon UE -> CDF: X":                "is neither",
	head + "UE -> CFD1: X":                    `"CFD1" is no participant`,
	head + "note CDF, Origin: X":              `"Origin" is no participant`,
	head + "later * -> CDF: X":                "only maybe and never",
	head + "UE -> CDF: *":                     "only maybe and never",
	head + "UE -> CDF: \xff":                  "not text",
	head + "UE -> CDF: \x1b[2J":               "not text",
	head + strings.Repeat(head[8:], maxLines): "at most 500 lines",
}

const everyForm = `# a comment
title  Every form
UE->CDF1:RTSP PLAY
  CDF1 --> UE: 200 (50% <b> of it; (and more))` + "\r" + `
note CDF1, CCF: a note
later CDF1 -> CCF: Yp Report copy
maybe CDF2 -> COF: *
never * -> COF: Cf'
never CCF --> CDF1: FULL
`

func parse(t testtool.T, text string) *Flow {
	t.Helper()
	f, err := Parse("f", text)
	testtool.Must(t, err)
	return f
}

func TestABadFlowIsRefusedWithItsPlace(t *testing.T) {
	for text, cause := range refusals {
		_, err := Parse("f", text)
		testtool.WantError(t, err, cause)
	}
}

func TestEveryFormIsDrawn(t *testing.T) {
	const want = `sequenceDiagram
    participant UE
    participant CCF
    participant CDF1
    participant CDF2
    participant COF
    UE->>CDF1: RTSP PLAY
    CDF1-->>UE: 200 (50#37; #lt;b#gt; of it#59; (and more))
    Note over CDF1,CCF: a note
    CDF1-)CCF: Yp Report copy
    CDF2-)COF: maybe: *
    Note over UE,COF: never: Cf', from anyone to COF
    CCF--xCDF1: never: FULL
`
	if got := parse(t, everyForm).Mermaid(); got != want {
		t.Errorf("got:\n%s\nwant:\n%s", got, want)
	}
}

func wantReadBack(t testtool.T, f *Flow) {
	t.Helper()
	if again := parse(t, f.String()); !reflect.DeepEqual(again, f) {
		t.Fatalf("%#v was read back as %#v", f, again)
	}
}

func FuzzParse(f *testing.F) {
	f.Add(everyForm)
	for text := range refusals {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		parsed, err := Parse("f", text)
		if err != nil {
			return
		}
		wantReadBack(t, parsed)
		if drawn := parsed.Mermaid(); strings.ContainsAny(drawn, "<`%") {
			t.Errorf("text has become markup:\n%s", drawn)
		}
		if parsed.Match(Record{}).OK() {
			t.Error("a flow is content with no messages")
		}
	})
}

func TestAPrintedFlowIsReadBack(t *testing.T) {
	name := rapid.StringMatching(`(` + strings.Join(roles, "|") + `)[0-9]?`)
	words := rapid.StringMatching(`[A-Za-z_':#>é-]{1,8}( [A-Za-z0-9,*]{1,8}){0,2}`)
	line := rapid.Custom(func(t *rapid.T) Line {
		l := Line{Kind: rapid.SampledFrom([]Kind{Next, Later, Maybe, Never, Note}).Draw(t, "kind")}
		l.From, l.To, l.Text = name.Draw(t, "from"), name.Draw(t, "to"), words.Draw(t, "text")
		if l.Kind != Note {
			l.Response, l.Remark = rapid.Bool().Draw(t, "response"), rapid.OneOf(rapid.Just(""), rapid.Just("a (b)"), words).Draw(t, "remark")
		}
		return l
	})
	testtool.Property(t, func(t *rapid.T) {
		lines := append(rapid.SliceOf(line).Draw(t, "lines"), Line{From: "UE", To: "CDF", Text: "RTSP PLAY"})
		wantReadBack(t, &Flow{Title: words.Draw(t, "title"), Lines: lines})
	})
}

func TestFilesComeInTheOrderOfTheClauses(t *testing.T) {
	read := func(names ...string) (clauses []string, err error) {
		dir := t.TempDir()
		for _, name := range names {
			testtool.Must(t, os.WriteFile(filepath.Join(dir, name), []byte(head), 0o600))
		}
		files, err := ReadDir(dir)
		for _, f := range files {
			clauses = append(clauses, f.Clause)
		}
		return clauses, err
	}
	got, err := read("7.10.1_a.flow", "D.1_a.flow", "7.9_a.flow", "7.9.1_a.flow", "4.3_a.flow")
	if want := []string{"4.3", "7.9", "7.9.1", "7.10.1", "D.1"}; !slices.Equal(got, want) {
		t.Errorf("got %v, %v", got, err)
	}
	_, err = read("7.1_a.flow", "7.1_b.flow")
	testtool.WantError(t, err, "has a flow already")
	_, err = read("7.1_a.txt")
	testtool.WantError(t, err, "name it like")
}
