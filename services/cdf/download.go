package cdf

import (
	"fmt"

	"github.com/spancast/spancast/internal/directreturn"
	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/httpedge"
	"github.com/spancast/spancast/internal/irregular"
	"github.com/spancast/spancast/internal/node"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	ypv1 "github.com/spancast/spancast/pkg/api/yp/v1"
	"github.com/spancast/spancast/services/cdf/internal/content"
)

// DownloadConfig is the settings for downloads that come by a CCF.
type DownloadConfig struct {
	// Triangular lets the CDF answer viewers from its CCFs' addresses (7.6.1.3).
	Triangular bool
}

type downloadServer struct {
	ypv1.UnimplementedDownloadServiceServer
	edge  *edge
	node  *node.Node
	lanes *lanes // nil without --triangular
}

func serveDownloads(n *node.Node, e *edge, cfg DownloadConfig) error {
	e.deliveries = newDeliveries(n, e)
	server := downloadServer{edge: e, node: n}
	if cfg.Triangular {
		if err := directreturn.CheckReceiver(); err != nil {
			return fmt.Errorf("--triangular: %w", err)
		}
		server.lanes = &lanes{handler: irregular.New(e.reporter.emit).HTTP(forwarded{e}), open: map[*lane]struct{}{}}
		n.Advertise(directreturn.Advertised, n.Config.Peer.Advertise)
		n.OnDrain(server.lanes.drain)
	}
	ypv1.RegisterDownloadServiceServer(n.Server, server)
	return nil
}

// checkDownloadPath keeps a session whose requests are to pass a CCF from going round it. After a
// CCF's redirect the viewer does come directly.
func checkDownloadPath(path commonv1.DownloadPath, via httpedge.Via) error {
	want := httpedge.Direct
	switch path {
	case commonv1.DownloadPath_DOWNLOAD_PATH_CCF_PROXY:
		want = httpedge.Relayed
	case commonv1.DownloadPath_DOWNLOAD_PATH_CCF_TRIANGULAR:
		want = httpedge.Forwarded
	}
	if via != want {
		return fault.New(fault.Forbidden, "this session has %s; open the URL that came with it", path)
	}
	return nil
}

// comesByCCF reports whether a request without a session has passed a CCF. A redirect leaves no
// trace in the request, so the service's path stands for it.
func (e *edge) comesByCCF(x *httpedge.Exchange, title *content.Title) bool {
	return x.Via != httpedge.Direct || e.view.Now().Config.DownloadPath(title.Key.Service) == commonv1.DownloadPath_DOWNLOAD_PATH_CCF_REDIRECT
}
