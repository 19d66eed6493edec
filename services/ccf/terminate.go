package ccf

import (
	"context"
	"errors"

	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	ypv1 "github.com/spancast/spancast/pkg/api/yp/v1"
)

// close ends a session (7.7). One that has ended already is no error.
func (c *controller) close(ctx context.Context, id string, by commonv1.Initiator, reason string) error {
	_, err := atHolder(ctx, c, id, func(cdf ypv1.CdfServiceClient) (*ypv1.CloseSessionResponse, error) {
		return cdf.CloseSession(ctx, &ypv1.CloseSessionRequest{SessionId: id, Initiator: by, Reason: reason})
	})
	if err != nil && !errors.Is(err, errEnded) {
		return err
	}
	c.losses.fence.deleted(id)
	return nil
}

func (c *controller) closeForPlatform(ctx context.Context, id string) error {
	return c.close(ctx, id, commonv1.Initiator_INITIATOR_PLATFORM, "the IPTV platform deleted the session")
}
