package config

import (
	"strings"

	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
)

// Download says how a service's downloads reach their CDF. Its zero value is the default.
type Download struct {
	Path DownloadPath `json:"path,omitempty" yaml:"path,omitempty"`
}

// DownloadPath is one of the modes of 7.6.1.
type DownloadPath string

// The download paths.
const (
	ByCDF           DownloadPath = "cdf"
	ByCCFProxy      DownloadPath = "ccf_proxy"
	ByCCFTriangular DownloadPath = "ccf_triangular"
	ByCCFRedirect   DownloadPath = "ccf_redirect"
)

// UnmarshalText accepts any letter case, and a hyphen or a space.
func (p *DownloadPath) UnmarshalText(text []byte) error {
	word := strings.NewReplacer("-", "_", " ", "_").Replace(string(text))
	return oneOf(p, word, "download path", ByCDF, ByCCFProxy, ByCCFTriangular, ByCCFRedirect)
}

// DownloadPath returns a service's path, or the default for one that is not known.
func (l *Live) DownloadPath(service string) commonv1.DownloadPath {
	if s, ok := l.services[Name(service)]; ok {
		switch s.Download.Path {
		case ByCCFProxy:
			return commonv1.DownloadPath_DOWNLOAD_PATH_CCF_PROXY
		case ByCCFTriangular:
			return commonv1.DownloadPath_DOWNLOAD_PATH_CCF_TRIANGULAR
		case ByCCFRedirect:
			return commonv1.DownloadPath_DOWNLOAD_PATH_CCF_REDIRECT
		}
	}
	return commonv1.DownloadPath_DOWNLOAD_PATH_CDF
}
