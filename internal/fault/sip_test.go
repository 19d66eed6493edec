package fault

import "testing"

func TestOnlyOurOwnFailureIsASIPServerError(t *testing.T) {
	for reason := range table {
		if status := reason.SIPStatus(); (status == 500) != (reason == Internal) {
			t.Errorf("%s gives %d", reason, status)
		}
	}
}
