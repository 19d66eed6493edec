package callflow

import (
	"time"

	"github.com/bluenviron/gortsplib/v5/pkg/base"

	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	ctv1 "github.com/spancast/spancast/pkg/api/ct/v1"
)

func init() {
	Register("7.4.1", func(r *Run) { trickPlayBy(r, commonv1.ControlPath_CONTROL_PATH_CCF) })
	Register("7.4.2", func(r *Run) { trickPlayBy(r, commonv1.ControlPath_CONTROL_PATH_CDF) })
}

func trickPlayBy(r *Run, path commonv1.ControlPath) {
	c, film := warmFilm(r)
	session := askByCt(c, film, &ctv1.CreateSessionRequest{Mode: Streaming, Control: path})
	r.Begin()
	v := c.Play(session.GetUrl())
	v.Send(base.Pause, base.StatusOK)
	if at := v.Send(base.Play, base.StatusOK, "Range", "npt=4-", "Scale", "-32"); at < 2*time.Second || at > 4*time.Second {
		r.Errorf("a rewind from 4 s began at %v", at)
	}
	v.Announced("2104")
	if at := v.Send(base.Play, base.StatusOK, "Scale", "32"); at != 0 {
		r.Errorf("the rewind stopped at %v", at)
	}
	v.Announced("2101")
}
