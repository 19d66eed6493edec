package system

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

var (
	rpcPattern    = regexp.MustCompile(`(?m)((?:^  //.*\n)*)  rpc (\w+)[^;{]*(;|\{(?s:.*?)\n  \})`)
	clausePattern = regexp.MustCompile(`\b[4-7]\.\d`)
)

func TestEveryRPCStatesItsTerms(t *testing.T) {
	paths, err := filepath.Glob("../../proto/spancast/*/v1/*.proto")
	if check(t, err); len(paths) == 0 {
		t.Fatal(os.ErrNotExist)
	}
	for _, path := range paths {
		text, point := read(t, path), filepath.Base(filepath.Dir(filepath.Dir(path)))
		rpcs := rpcPattern.FindAllStringSubmatch(text, -1)
		if len(rpcs) != strings.Count(text, "\n  rpc ") {
			t.Errorf("%s has an RPC that this test cannot read", path)
		}
		for _, rpc := range rpcs {
			comment, options := rpc[1], rpc[3]
			for term, stated := range map[string]bool{
				"errors":          strings.Contains(comment, "Errors:"),
				"safety on retry": strings.Contains(comment, "Retry:"),
				// These two packages are outside the standard, and the manager admits by token.
				"clause":  clausePattern.MatchString(comment) || point == "manage" || point == "node",
				"callers": strings.Contains(options, "callers) = ROLE_") || point == "manage",
			} {
				if !stated {
					t.Errorf("%s.%s does not state its %s", point, rpc[2], term)
				}
			}
		}
	}
}
