package rtsp

import (
	"bufio"
	"math"
	"strings"
	"testing"

	"github.com/bluenviron/gortsplib/v5/pkg/base"
	"pgregory.net/rapid"

	"github.com/spancast/spancast/internal/testtool"
)

// scales has zero for those that are refused.
var scales = map[string]float64{
	"8": 8, "-8.000000": -8, "+2.": 2, ".5": 0.5, "1000": 64, "-1000": -64, "0.0001": 1.0 / 64,
	"0": 0, "-0.0": 0, "": 0, "NaN": 0, "Inf": 0, "1e1": 0, "0x10": 0, "8x": 0, "1,5": 0,
}

func FuzzParseScale(f *testing.F) {
	for text := range scales {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		got, err := ParseScale(text)
		if want, listed := scales[text]; listed && (got != want || (err == nil) != (want != 0)) {
			t.Fatalf("%q gave %v, %v", text, got, err)
		}
		if again, _ := ParseScale(FormatScale(got)); again != got || math.Abs(got) > MaxScale {
			t.Fatalf("%q gave %v, and that gave %v", text, got, again)
		}
	})
}

func TestRepliesThatGortsplibWritesAreReadAsTheyWere(t *testing.T) {
	testtool.Property(t, func(t *rapid.T) {
		want := base.Response{
			StatusCode: base.StatusCode(rapid.IntRange(100, 599).Draw(t, "status")), StatusMessage: "Some Words",
			Header: base.Header{"CSeq": {"1"}}, Body: rapid.SliceOfN(rapid.Byte(), 1, 3000).Draw(t, "body"),
		}
		in := bufio.NewReaderSize(strings.NewReader(want.String()), readBuffer)
		if !startsReply(in) {
			t.Fatalf("this was taken for a request: %v", want)
		}
		if got, err := readReply(in, MaxBodyBytes); err != nil || got.String() != want.String() {
			t.Fatalf("got %v, %v", got, err)
		}
	})
}

func FuzzReadReply(f *testing.F) {
	f.Add("RTSP/1.0 200 OK\r\nCSeq: 1\r\nContent-Length: 2\r\n\r\nab")
	f.Add("RTSP/1.0 501\n\n")
	f.Fuzz(func(t *testing.T, text string) {
		res, err := readReply(bufio.NewReader(strings.NewReader(text)), MaxBodyBytes)
		if err == nil && (len(res.Body) > MaxBodyBytes || strings.ContainsAny(res.StatusMessage, "\r\n")) {
			t.Fatalf("%q gave %v", text, res)
		}
	})
}
