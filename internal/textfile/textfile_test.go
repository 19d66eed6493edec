package textfile

import (
	"strings"
	"testing"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
	"pgregory.net/rapid"

	"github.com/spancast/spancast/internal/testtool"
)

var encodings = []encoding.Encoding{
	unicode.UTF8,
	unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM), unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM),
	utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM), utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM),
}

func TestEveryEncodingAndLineEndingReadsAlike(t *testing.T) {
	testtool.Property(t, func(t *rapid.T) {
		want := rapid.StringMatching(`[a-z#{][ -~\néĀ映😀]*`).Draw(t, "text")
		saved := rapid.SampledFrom([]string{"", "\ufeff"}).Draw(t, "mark") +
			strings.ReplaceAll(want, "\n", rapid.SampledFrom([]string{"\n", "\r\n", "\r"}).Draw(t, "line ending"))
		data, err := rapid.SampledFrom(encodings).Draw(t, "encoding").NewEncoder().Bytes([]byte(saved))
		testtool.Must(t, err)
		if got, err := Decode(data); got != want || err != nil {
			t.Fatalf("%q reads as %q, %v", data, got, err)
		}
	})
}

var refusals = map[string]string{
	"one\r\ncaf\xe9":        "f: line 2 is not UTF-8",
	"PK\x03\x04\x00\x00":    "f: this is not a text file",
	strings.Repeat("a", 17): "f is larger than the limit of 16 B",
}

func TestRefusalsNameTheirCause(t *testing.T) {
	for data, want := range refusals {
		_, err := ReadFrom(strings.NewReader(data), "f", 16)
		testtool.WantError(t, err, want)
	}
}

func FuzzDecode(f *testing.F) {
	for data := range refusals {
		f.Add([]byte(data))
	}
	f.Add([]byte("\xff\xfea\x00\r\x00"))
	f.Fuzz(func(t *testing.T, data []byte) {
		text, err := Decode(data)
		if err != nil {
			return
		}
		// A configuration is decoded by the command line and again by the manager.
		if again, err := Decode([]byte(text)); err != nil || again != text || !utf8.ValidString(text) || strings.ContainsAny(text, "\r\x00") {
			t.Errorf("%q reads as %q, and that as %q, %v", data, text, again, err)
		}
	})
}
