package deploy

import (
	"os"
	"regexp"
	"testing"
)

var assignment = regexp.MustCompile(`(SPANCAST_\w+)=(\S+)`)

func variablesIn(t *testing.T, names ...string) map[string]string {
	env := map[string]string{}
	for _, name := range names {
		text, err := os.ReadFile("../../deployments/systemd/" + name)
		check(t, err)
		for _, match := range assignment.FindAllStringSubmatch(string(text), -1) {
			env[match[1]] = match[2]
		}
	}
	if len(env) == 0 {
		t.Fatalf("%v set nothing", names)
	}
	return env
}

func TestTheSystemdUnitsFitOurFlags(t *testing.T) {
	wantTaken(t, []string{"cdf"}, variablesIn(t, "spancast@.service", "spancast.env"))
	wantTaken(t, []string{"etcd"}, variablesIn(t, "spancast@.service", "etcd.env"))
	wantTaken(t, []string{"backup"}, variablesIn(t, "spancast-backup.service"))
}
