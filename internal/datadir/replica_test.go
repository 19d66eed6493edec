package datadir

import (
	"errors"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/spancast/spancast/internal/testtool"
)

func TestAReplicaTakesTheFolderThatIsMostUpToDate(t *testing.T) {
	place := Place{Path: t.TempDir(), Shared: true}
	open := func(want string) *Dir {
		t.Helper()
		d, err := place.Open("cof", 1)
		if testtool.Must(t, err); filepath.Base(d.Path) != want {
			t.Fatalf("it took %s, want %s", d.Path, want)
		}
		return d
	}
	// leave closes a folder as the replica of another host would have, some hours ago.
	leave := func(d *Dir, hours int) {
		then := time.Now().Add(-time.Duration(hours) * time.Hour)
		testtool.Must(t, errors.Join(d.Close(), os.WriteFile(filepath.Join(d.Path, hostFile), []byte("other"), 0o600), os.Chtimes(filepath.Join(d.Path, stoppedFile), then, then)))
	}
	first, second, third := open("1"), open("2"), open("3")
	leave(first, 3)
	leave(second, 1)
	leave(third, 2)
	second = open("2")
	testtool.Must(t, open("3").Close())
	leave(second, -1)
	defer open("3").Close() // its own host's comes first

	testtool.Must(t, os.Remove(filepath.Join(first.Path, stoppedFile))) // as after a crash
	testtool.Must(t, os.Chtimes(filepath.Join(second.Path, stoppedFile), time.Now(), time.Now().Add(-time.Minute)))
	defer open("1").Close()
}
