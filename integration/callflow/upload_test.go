package callflow

import (
	"fmt"
	"net/http"
	"strconv"
	"strings"

	"github.com/spancast/spancast/internal/asset"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	managev1 "github.com/spancast/spancast/pkg/api/manage/v1"
)

func init() { Register("7.5", upload) }

func upload(r *Run) {
	c := r.Shared(2, 1)
	file := Asset{Key: asset.NewKey(c.Service("upload: {max_size: 1MiB}").Name, r.NewID()), Bytes: strings.Repeat("upload ", twoSlices/7)}
	size, half := len(file.Bytes), len(file.Bytes)/2
	r.Begin()
	session, err := c.Cu.CreateSession(r.Context(), c.Request(file, 1, commonv1.DeliveryMode_DELIVERY_MODE_UPLOAD))
	r.Must(err)
	c.Fetch(http.MethodPut, session.GetUrl(), file.Bytes[:half], "Content-Range", fmt.Sprintf("bytes 0-%d/%d", half-1, size))
	if got := c.Fetch(http.MethodHead, session.GetUrl(), "").Header.Get("Upload-Offset"); got != strconv.Itoa(half) {
		r.Fatalf("the CDF has %s bytes, want %d", got, half)
	}
	c.Fetch(http.MethodPut, session.GetUrl(), file.Bytes[half:], "Content-Range", fmt.Sprintf("bytes %d-%d/%d", half, size-1, size))
	r.Until("a COF has the master, and the CDF's copy is cache", func() bool {
		found, err := c.Manage.GetAsset(r.Context(), &managev1.GetAssetRequest{Service: file.Service, Id: file.ID})
		r.Must(err)
		copies := found.GetCopies()
		return len(found.GetAsset().GetCofs()) > 0 && len(copies) == 1 && copies[0].GetComplete() && copies[0].GetDeployment() == 0
	})
	r.End()

	elsewhere, err := c.Cu.CreateSession(r.Context(), c.Request(file, 2, Download))
	r.Must(err)
	wantWholeFile(c, elsewhere.GetUrl(), file)
}
