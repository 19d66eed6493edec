package testtool

import (
	"flag"
	"sync"
	"testing"

	"pgregory.net/rapid"
)

var fixSeed = sync.OnceValue(func() error {
	if seed := flag.Lookup("rapid.seed").Value; seed.String() == "0" {
		return seed.Set("1")
	}
	return nil
})

// Property is rapid.Check with a fixed seed, so that a run can be repeated. -rapid.seed overrides it.
func Property(t *testing.T, property func(*rapid.T)) {
	t.Helper()
	Must(t, fixSeed())
	rapid.Check(t, property)
}
