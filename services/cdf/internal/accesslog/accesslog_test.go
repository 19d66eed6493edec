package accesslog

import (
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/spancast/spancast/internal/testtool"
)

func TestEachLineIsWrittenOrCountedAsLost(t *testing.T) {
	const added = 10_000
	path := filepath.Join(t.TempDir(), "access.log")
	l := New(path, slog.New(slog.DiscardHandler))
	for range added { // nothing runs the log, as when its disk hangs
		l.Add(Entry{Host: "a\"\nb", Path: strings.Repeat("é", 4096)})
	}
	testtool.Must(t, l.Close())
	data, err := os.ReadFile(path)
	testtool.Must(t, err)
	written, lost := strings.Count(string(data), "\n"), int(l.Lost.Load())
	if written+lost != added || lost == 0 || written != strings.Count(string(data), `host="a\"\nb"`) {
		t.Errorf("%d lines were written and %d lost", written, lost)
	}
}

func TestAFailedWriteIsCounted(t *testing.T) {
	l := New(filepath.Join(os.DevNull, "access.log"), slog.New(slog.DiscardHandler))
	l.Add(Entry{})
	if err := l.Close(); err == nil || l.Lost.Load() != 1 {
		t.Errorf("got %v, and %d lines lost", err, l.Lost.Load())
	}
}
