// Package testtool is what tests share: outside programs, seeded properties and checks.
package testtool

import (
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// Need returns the path of program. When it is missing the test is skipped, naming the Debian
// package to install. With CI=true the test fails instead, so that no skip goes unseen.
func Need(tb testing.TB, program, debianPackage string) string {
	tb.Helper()
	path, err := exec.LookPath(program)
	if err != nil {
		missing(tb, program, debianPackage)
	}
	return path
}

func missing(tb testing.TB, what, debianPackage string) {
	tb.Helper()
	stop := tb.Skipf
	if os.Getenv("CI") == "true" {
		stop = tb.Fatalf
	}
	stop("%s is missing; install the Debian package %s", what, debianPackage)
}

// FFmpeg runs ffmpeg with args, writing to name in a temporary directory of the test, and
// returns the path of that file.
func FFmpeg(tb testing.TB, name string, args ...string) string {
	tb.Helper()
	program := Need(tb, "ffmpeg", "ffmpeg")
	path := filepath.Join(tb.TempDir(), name)
	args = slices.Concat([]string{"-nostdin", "-loglevel", "error", "-y"}, args, []string{path})
	if out, err := exec.CommandContext(tb.Context(), program, args...).CombinedOutput(); err != nil {
		tb.Fatalf("ffmpeg %s: %v\n%s", strings.Join(args, " "), err, out)
	}
	return path
}
