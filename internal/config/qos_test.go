package config

import (
	"reflect"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/spancast/spancast/internal/testtool"
)

func parseQoS(text string) (*Document, error) {
	return Parse("f.yaml", "services: [{name: a, qos: {"+text+"}}]")
}

var qosSpellings = map[string]QoS{
	"class: Best-Effort, priority: HIGH":     {Class: BestEffort, Priority: High},
	"class: guaranteed, rate_limit: 8Mbit/s": {Class: Guaranteed, RateLimit: 8e6},
	"rate_limit: 2.5 Mbps, fast_start: 2 s":  {RateLimit: 2.5e6, FastStart: FastStart(2 * time.Second)},
	"rate_limit: 800Kbit, dscp: AF41":        {RateLimit: 8e5, DSCP: 34},
	"rate_limit: none, dscp: ef":             {DSCP: 46},
	"dscp: cs4, retransmission: Off":         {DSCP: 32, Retransmission: Off},
	"dscp: 63, retransmission: true":         {DSCP: 63, Retransmission: On},
}

func TestQoSIsReadStoredAndPrintedAlike(t *testing.T) {
	for text, want := range qosSpellings {
		doc, err := parseQoS(text)
		testtool.Must(t, err)
		value, err := Stored{Document: *doc}.Encode()
		testtool.Must(t, err)
		stored, err := Decode(value)
		testtool.Must(t, err)
		printed, err := stored.YAML()
		testtool.Must(t, err)
		again, err := Parse("printed", printed)
		if testtool.Must(t, err); doc.Services[0].QoS != want || !reflect.DeepEqual(again.Services, doc.Services) {
			t.Errorf("%s gave %+v, and then %s", text, doc.Services[0].QoS, printed)
		}
	}
}

func TestMistakesInQoS(t *testing.T) {
	for text, want := range map[string]string{
		"class: gold":         "write best_effort or guaranteed",
		"priority: 3":         "write low, normal or high",
		"rate_limit: 8000000": "write it like 800kbit/s",
		"rate_limit: 1MB/s":   "is no bit rate",
		"rate_limit: 1kbit/s": "is not from 8kbit/s",
		"fast_start: 2":       "write it like 2s",
		"dscp: 64":            "from 0 to 63",
		"dscp: af44":          "is no DSCP",
	} {
		_, err := parseQoS(text)
		testtool.WantError(t, err, want)
	}
	_, err := Parse("f.yaml", "tls: {certificates: [{cert_file: a.pem}]}")
	testtool.WantError(t, err, "needs a cert_file and a key_file")
}

func TestAnyBitRateReadsAsItIsPrinted(t *testing.T) {
	testtool.Property(t, func(t *rapid.T) {
		var got BitRate
		want := BitRate(rapid.Int64Range(minBitRate, maxBitRate).Draw(t, "rate"))
		if err := got.UnmarshalText([]byte(want.String())); err != nil || got != want {
			t.Fatalf("%d came back as %d: %v", want, got, err)
		}
	})
}

func FuzzQoS(f *testing.F) {
	for text := range qosSpellings {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if doc, err := parseQoS(text); err == nil {
			value, err := Stored{Document: *doc}.Encode()
			testtool.Must(t, err)
			_, err = Decode(value)
			testtool.Must(t, err)
		}
	})
}
