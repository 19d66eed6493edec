package callflow

import (
	"strings"
	"testing"

	"github.com/spancast/spancast/integration/rig"
)

func TestMain(m *testing.M) {
	rig.Main()
	m.Run()
}

func isProcedure(clause string) bool { return strings.HasPrefix(clause, "7.") }

func TestProcedures(t *testing.T) { RunFlows(t, isProcedure) }

// TestOtherFlows has the flows of requirements and annexes.
func TestOtherFlows(t *testing.T) {
	RunFlows(t, func(clause string) bool { return !isProcedure(clause) })
}
