package callflow

import (
	"io/fs"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/spancast/spancast/integration/callflow/flow"
	"github.com/spancast/spancast/internal/testtool"
)

var (
	testFunction = regexp.MustCompile(`(?m)^func (Test\w+)\(`)
	citedTest    = regexp.MustCompile("`(Test\\w+|[7CD]\\.[0-9.]+_\\w+)`")
)

// testNames returns the name of every flow and test function in the project.
func testNames(t *testing.T, project fs.FS) map[string]bool {
	t.Helper()
	names := map[string]bool{}
	flows, err := flow.ReadDir("flows")
	testtool.Must(t, err)
	for _, f := range flows {
		names[f.Name] = true
	}
	for _, folder := range []string{"integration", "internal", "services"} {
		testtool.Must(t, fs.WalkDir(project, folder, func(path string, _ fs.DirEntry, err error) error {
			if err != nil || !strings.HasSuffix(path, "_test.go") {
				return err
			}
			text, err := fs.ReadFile(project, path)
			for _, found := range testFunction.FindAllSubmatch(text, -1) {
				names[string(found[1])] = true
			}
			return err
		}))
	}
	return names
}

func TestTheConformancePageIsWholeAndCitesRealTests(t *testing.T) {
	project := os.DirFS("../..")
	text, err := fs.ReadFile(project, "docs/conformance.md")
	testtool.Must(t, err)
	page, names := string(text), testNames(t, project)
	for clause, want := range map[string]int{"7.": 49, "6.": 16, "4.3.": 36} {
		if rows := strings.Count(page, "\n| "+clause); rows != want {
			t.Errorf("it has %d rows for %s, and the standard %d", rows, clause, want)
		}
	}
	for _, cited := range citedTest.FindAllStringSubmatch(page, -1) {
		if !names[cited[1]] {
			t.Errorf("there is no %s", cited[1])
		}
	}
	for name := range names {
		if !strings.HasPrefix(name, "Test") && !strings.Contains(page, "`"+name+"`") {
			t.Errorf("the flow %s is not on it", name)
		}
	}
}
