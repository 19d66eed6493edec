package cdf

import (
	"github.com/spancast/spancast/internal/node"
)

// DownloadConfig is the settings for downloads that come by a CCF.
type DownloadConfig struct{}

func serveDownloads(_ *node.Node, _ *edge, _ DownloadConfig) error { return nil }
