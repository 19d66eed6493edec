package callflow

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/spancast/spancast/internal/endpoints"
)

// target is a running CDN. It has no manager when the suite is to start its own.
type target struct {
	manager, iptv, token, caFile string
	skew                         time.Duration
}

func targetOf(at endpoints.File) target {
	return target{manager: cmp.Or(at.API, at.Manager.REST), iptv: at.IPTV.REST, token: at.Token, caFile: at.CAFile}
}

func targetFromEnvironment() (t target, err error) {
	if path := os.Getenv("CALLFLOW_ENDPOINTS"); path != "" {
		var at endpoints.File
		text, err := os.ReadFile(path)
		if err == nil {
			err = json.Unmarshal(text, &at)
		}
		if t = targetOf(at); err == nil && t.manager == "" {
			err = errors.New("the file names no manager")
		}
		if err != nil {
			return t, fmt.Errorf("CALLFLOW_ENDPOINTS: %w", err)
		}
	}
	t.manager, t.iptv = cmp.Or(os.Getenv("CALLFLOW_MANAGER"), t.manager), cmp.Or(os.Getenv("CALLFLOW_IPTV"), t.iptv)
	t.token, t.caFile = cmp.Or(os.Getenv("CALLFLOW_TOKEN"), t.token), cmp.Or(os.Getenv("CALLFLOW_CA_FILE"), t.caFile)
	if t != (target{}) && (t.manager == "" || t.iptv == "" || t.token == "") {
		return t, errors.New("a deployment needs CALLFLOW_ENDPOINTS, or all of CALLFLOW_MANAGER, CALLFLOW_IPTV and CALLFLOW_TOKEN")
	}
	skew := cmp.Or(os.Getenv("CALLFLOW_CLOCK_SKEW"), "0")
	if t.skew, err = time.ParseDuration(skew); err != nil || t.skew < 0 {
		return t, fmt.Errorf("CALLFLOW_CLOCK_SKEW: %q is no length of time like 2ms", skew)
	}
	return t, nil
}
