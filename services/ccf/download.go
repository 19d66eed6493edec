package ccf

import (
	"github.com/spancast/spancast/internal/node"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
)

// DownloadConfig is the settings for downloads that come by the CCF.
type DownloadConfig struct {
	HTTPPort uint16
}

type downloads struct{}

func serveDownloads(_ *node.Node, _ *controller, _ DownloadConfig) (*downloads, error) {
	return &downloads{}, nil
}

// settle gives a download's terms their path, or refuses one that this cluster cannot serve.
func (d *downloads) settle(_ *commonv1.SessionTerms) error { return nil }

// url returns what the viewer of a download session opens, given its URL on the CDF.
func (d *downloads) url(_ *commonv1.SessionTerms, _, onCDF string) string { return onCDF }
