package flow

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/spancast/spancast/internal/testtool"
)

// recordOf reads arrows a millisecond apart. A name is a node, and each node has its own clock.
func recordOf(t testtool.T, arrows ...string) (record Record) {
	t.Helper()
	for i, arrow := range arrows {
		l, err := ParseLine(arrow)
		testtool.Must(t, err)
		record.Messages = append(record.Messages, Message{
			From: Party{roleOf(l.From), l.From}, To: Party{roleOf(l.To), l.To}, Response: l.Response, Text: l.Text,
			Minor: strings.HasPrefix(l.Text, "Report") || l.Text == "OK", Clock: l.To, Time: time.UnixMilli(int64(i)),
		})
	}
	return record
}

const copying = `title Copying
CDNCF -> CCF: Deploy
CCF -> CDF1: Pull
later CDF1 -> CDF2: Fetch
later CDF1 -> CCF: Report copy
CCF -> CDNCF: Done
maybe CCF -> ALF: Ask
never CDF3 -> CCF: Report copy
never * -> ALF: Report copy`

func TestMatching(t *testing.T) {
	const (
		deploy, pull, done = "CDNCF7 -> CCF7: Deploy", "CCF7 -> CDF7: Pull", "CCF7 -> CDNCF7: Done"
		fetch, report      = "CDF7 -> CDF8: Fetch", "CDF7 -> CCF7: Report copy"
	)
	for name, c := range map[string]struct {
		arrows []string
		// diff is a line of it, or empty for a match.
		diff    string
		pending bool
	}{
		"as drawn":           {arrows: []string{deploy, pull, fetch, report, done}},
		"late and repeated":  {arrows: []string{deploy, pull, done, report, fetch, fetch}},
		"with what may come": {arrows: []string{"CCF7 -> ALF7: Ask", deploy, pull, "CDF7 --> CCF7: OK", "CDF8 -> CCF7: Report cdf", fetch, report, done}},
		"swapped":            {arrows: []string{pull, deploy, fetch, report, done}, diff: "- CCF -> CDF1: Pull"},
		"later, but earlier": {arrows: []string{deploy, fetch, pull, fetch, report, done}, diff: "+ CDF1 -> CDF2: Fetch"},
		"a stale report":     {arrows: []string{report, deploy, pull, fetch, done}, diff: "- later CDF1 -> CCF: Report copy", pending: true},
		"unfinished":         {arrows: []string{deploy, pull, fetch, report}, diff: "- CCF -> CDNCF: Done", pending: true},
		"twice":              {arrows: []string{deploy, pull, pull, fetch, report, done}, diff: "+ CCF -> CDF1: Pull"},
		"unmentioned":        {arrows: []string{deploy, pull, "CDF7 -> COF7: Fetch", fetch, report, done}, diff: "+ CDF1 -> COF[COF7]: Fetch"},
		"a failure":          {arrows: []string{deploy, pull, "CDF7 --> CCF7: FULL", fetch, report, done}, diff: "+ CDF1 --> CCF: FULL"},
		"one node for two":   {arrows: []string{deploy, pull, "CDF7 -> CDF7: Fetch", report, done}, diff: "- later CDF1 -> CDF2: Fetch"},
		"two nodes for one":  {arrows: []string{deploy, pull, fetch, report, "CCF8 -> CDNCF7: Done"}, diff: "+ CCF[CCF8] -> CDNCF: Done"},
		"the wrong role":     {arrows: []string{deploy, pull, "CDF7 -> COF7: Fetch", report, done}, diff: "- later CDF1 -> CDF2: Fetch"},
		"the wrong way":      {arrows: []string{deploy, pull, fetch, report, "CCF7 --> CDNCF7: Done"}, diff: "- CCF -> CDNCF: Done"},
		"never, by a third":  {arrows: []string{deploy, pull, fetch, report, done, "CDF9 -> CCF7: Report copy"}, diff: "says never"},
		"never, with more":   {arrows: []string{deploy, pull, fetch, report, done, "CCF7 -> ALF7: Report copy withdrawn"}, diff: "says never"},
	} {
		result := parse(t, copying).Match(recordOf(t, c.arrows...))
		if result.OK() != (c.diff == "") || result.Pending() != c.pending || !strings.Contains(result.Diff(), c.diff) {
			t.Errorf("%s: OK is %v and Pending is %v, with:\n%s", name, result.OK(), result.Pending(), result.Diff())
		}
	}
}

func TestTheFirstBindingThatFitsIsNotFinal(t *testing.T) {
	f := parse(t, "title T\nCDF1 -> CCF: Report copy\nCCF -> CDF1: Remove")
	record := recordOf(t, "CDF7 -> CCF7: Report copy", "CDF8 -> CCF7: Report copy", "CCF7 -> CDF8: Remove")
	if result := f.Match(record); !result.OK() {
		t.Error(result.Diff())
	}
	if record.Bound = (map[string]Party{"CDF1": {"CDF", "CDF7"}}); f.Match(record).OK() {
		t.Error("a participant was bound to another node than the one demanded")
	}
}

func TestOnlyMessagesOfTwoClocksCanTie(t *testing.T) {
	const first, second = "CDNCF -> CCF: A", "CCF -> CDF: B"
	for _, c := range []struct {
		apart, skew time.Duration
		oneClock    bool
		ok          bool
	}{
		{ok: true},
		{oneClock: true},
		{apart: 1},
		{apart: time.Second, skew: time.Second, ok: true},
		{apart: time.Second + 1, skew: time.Second},
		{apart: 1, skew: time.Second, oneClock: true},
	} {
		record := recordOf(t, second, first)
		record.Skew, record.Messages[1].Time = c.skew, record.Messages[0].Time.Add(c.apart)
		if c.oneClock {
			record.Messages[1].Clock = record.Messages[0].Clock
		}
		if ok := parse(t, "title T\n"+first+"\n"+second).Match(record).OK(); ok != c.ok {
			t.Errorf("%+v gave %v", c, ok)
		}
	}
}

func TestOnlyTheDrawnOrderMatches(t *testing.T) {
	node := rapid.SampledFrom([]string{"CCF", "CDF1", "CDF2", "CDF3"})
	testtool.Property(t, func(t *rapid.T) {
		var drawn []string
		for i := range rapid.IntRange(1, 6).Draw(t, "arrows") {
			drawn = append(drawn, fmt.Sprintf("%s -> %s: M%d", node.Draw(t, "from"), node.Draw(t, "to"), i))
		}
		sent := rapid.Permutation(drawn).Draw(t, "sent")
		record := recordOf(t, sent...)
		record.Messages = rapid.Permutation(record.Messages).Draw(t, "arrival")
		if result := parse(t, "title T\n"+strings.Join(drawn, "\n")).Match(record); result.OK() != slices.Equal(sent, drawn) {
			t.Fatalf("OK is %v, with:\n%s", result.OK(), result.Diff())
		}
	})
}
