package cdncf

import (
	"github.com/spancast/spancast/internal/report"
	ysv1 "github.com/spancast/spancast/pkg/api/ys/v1"
)

type ysServer struct {
	ysv1.UnimplementedCdncfServiceServer
	*router
}

func (s ysServer) Report(stream ysv1.CdncfService_ReportServer) error {
	return report.Receive(s.reports, stream)
}
