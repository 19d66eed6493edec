package manager

import (
	"io"
	"strings"
	"testing"
)

// readForm returns each part's name and content.
func readForm(body string) (string, error) {
	f := newForm(strings.NewReader(body), "b")
	main, err := f.main()
	if err != nil {
		return "", err
	}
	all, err := io.ReadAll(gathered{main})
	if err != nil {
		return "", err
	}
	for r, err := range f.others {
		if err != nil {
			return "", err
		}
		data, err := io.ReadAll(r.File)
		if err != nil {
			return "", err
		}
		all = append(all, " "+r.Name+"="+string(data)...)
	}
	return string(all), nil
}

func TestAFormIsWholeOnlyAtItsClosingBoundary(t *testing.T) {
	const body = "--b\r\nContent-Disposition: form-data; name=main\r\n\r\nhigh\r\n" +
		"--b\r\nContent-Disposition: form-data; name=low\r\nContent-Type: video/mp4\r\n\r\nsmall\r\n--b--"
	for _, end := range []string{"", "\r\n", "\r\nan epilogue"} {
		if got, err := readForm(body + end); got != "high low=small" {
			t.Errorf("ending in %q, the form gives %q and %v", end, got, err)
		}
	}
	for length := range len(body) {
		if got, err := readForm(body[:length]); err == nil {
			t.Errorf("%q is taken for %q", body[:length], got)
		}
	}
}
