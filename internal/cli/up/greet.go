package up

import (
	"fmt"
	"io"
	"os"
	"regexp"
	"slices"
	"strings"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/config"
	"github.com/spancast/spancast/internal/endpoints"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
)

// greet prints what to open. It names the token's file, and so keeps the token out of logs.
func (o *options) greet(w io.Writer, at endpoints.File, assets []*commonv1.Asset, open bool) error {
	var text strings.Builder
	say := func(format string, args ...any) { fmt.Fprintf(&text, format+"\n", args...) }
	data := ""
	if usual, _ := endpoints.DataDir(os.Getenv("SPANCAST_DATA")); usual != o.data {
		data = " --data " + shellWord(o.data)
	}
	say("Spancast is ready. Its data is in %s. Ctrl-C stops it.", o.data)

	example := "film"
	for _, a := range assets {
		id, main := a.GetKey().GetId(), asset.Main(a)
		if main.GetFilm() != nil {
			example = id
		}
		if !open {
			say("\n%s is stored. The configuration allows it only in sessions.", id)
			continue
		}
		if main.GetFilm() == nil {
			say("\n%s is for download only. %s", id, main.GetDownloadOnlyReason())
		} else {
			say("\nWatch %s:\n  ffplay rtsp://%s/vod/%s", id, at.Router.RTSP, id)
		}
		say("  http://%s/vod/%s", at.Router.HTTP, id)
		if film := main.GetFilm(); film != nil && !film.GetUnpackageable() {
			say("  http://%s/hls/%s/index.m3u8", at.Router.HTTP, id)
		}
	}
	say("\nAdd a film:\n  spancast ingest FILE --id film%s", data)
	if len(assets) == 0 && open {
		say("\nThen watch it:\n  ffplay rtsp://%s/vod/film\n  http://%s/vod/film", at.Router.RTSP, at.Router.HTTP)
		say("  http://%s/hls/film/index.m3u8", at.Router.HTTP)
	}

	trust := ""
	if at.CAFile != "" {
		trust = " --cacert " + shellWord(at.CAFile)
	}
	say("\nOpen a session, as an IPTV platform does:")
	say(`  curl %s/v1/cu/sessions%s -H "Authorization: Bearer $(cat %s)" \`, at.IPTV.REST, trust, shellWord(o.certs().TokenFile()))
	say(`    -d '{"content_id": "%s", "ue": {"ip": "127.0.0.1"}, "mode": "DELIVERY_MODE_STREAMING"}'`, example)
	say("\nSee the nodes:\n  spancast status%s\n\nAll addresses are in %s.", data, endpoints.Path(o.data))
	_, err := io.WriteString(w, text.String())
	return err
}

// isOpen reports whether a stored configuration lets anyone watch the default service under up.
func isOpen(document string) bool {
	doc, err := config.Parse("stored", document)
	return err != nil || !slices.ContainsFunc(doc.Services, func(s config.Service) bool {
		return s.Name == asset.DefaultService && s.Access.Mode == config.Sessions
	})
}

var plainWord = regexp.MustCompile(`^[A-Za-z0-9_./-]+$`)

func shellWord(s string) string {
	if plainWord.MatchString(s) {
		return s
	}
	return "'" + strings.ReplaceAll(s, "'", `'\''`) + "'"
}
