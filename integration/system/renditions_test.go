package system

import (
	"fmt"
	"io"
	"mime/multipart"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/testtool"
)

const boundary = "renditions"

// form returns a multipart body. parts is names and contents by turns.
func form(t *testing.T, parts ...string) string {
	t.Helper()
	var body strings.Builder
	w := multipart.NewWriter(&body)
	check(t, w.SetBoundary(boundary))
	for part := range slices.Chunk(parts, 2) {
		file, err := w.CreateFormFile(part[0], "film")
		check(t, err)
		_, err = io.WriteString(file, part[1])
		check(t, err)
	}
	check(t, w.Close())
	return body.String()
}

func (c cdn) putForm(status int, id, body string) string {
	c.t.Helper()
	return fetch(c.t, status, http.MethodPut, c.At.Manager.REST+"/v1/assets/"+id, body,
		"Authorization", "Bearer "+c.At.Token, "Content-Type", "multipart/form-data; boundary="+boundary).Body
}

func TestEachRenditionPlays(t *testing.T) {
	t.Parallel()
	c := start(t)
	files := map[string]string{"main": encode(t, "high.mp4", "320x192", 3), "low": encode(t, "low.mp4", "80x48", 3), "mid": encode(t, "mid.ts", "160x96", 3)}
	web := httptest.NewServer(http.FileServer(http.Dir(filepath.Dir(files["mid"]))))
	defer web.Close()
	added := c.cli("ingest", files["main"], "--id", "film", "--rendition", "low="+files["low"], "--rendition", "mid="+web.URL+"/mid.ts?a=b")
	wantIn(t, added, "Added film", "Rendition low", "Rendition mid")
	wantIn(t, c.cli("ls", "film"), "low: ", "mid: ", "ts with h264")
	wantIn(t, c.putForm(200, "film", form(t, "main", read(t, files["main"]), "low", read(t, files["low"]), "mid", read(t, files["mid"]))), "UNCHANGED")

	// A session acquires the main rendition and its index, and nothing else.
	wantBytes(t, get(t, 200, c.open("film", "DOWNLOAD").URL).Body, read(t, files["main"]))
	c.awaitCopy("film")
	if items := c.files("c1-1/store/items/*/*"); len(items) != 2 {
		t.Errorf("the store has %d items", len(items))
	}

	variants := listed(t, c.onCDF("/hls/film/index.m3u8"))
	if len(variants) != len(files) {
		t.Fatalf("the variants are %v", variants)
	}
	var wanted []string
	for _, variant := range variants {
		name := strings.Split(c.pathOnCDF(variant), "/")[4]
		want := pictures(t, files[name], 0)
		testtool.WantSame(t, name+"'s pictures", pictures(t, variant, 0), want, 0)
		wanted = append(wanted, strings.Join(want, ""))
	}
	for stream := range len(files) {
		got := strings.Join(pictures(t, c.onRouter("/dash/film/index.mpd"), stream), "")
		wanted = slices.DeleteFunc(wanted, func(want string) bool { return want == got })
	}
	if len(wanted) > 0 {
		t.Errorf("%d renditions did not play over DASH", len(wanted))
	}

	wantIn(t, c.cli("ingest", files["main"], "--id", "film", "--rendition", "low="+files["low"]), "Replaced film")
}

func TestOnlyTheMainRenditionIsACopy(t *testing.T) {
	t.Parallel()
	c := start(t, "--demo")
	c.cli("ingest", demoFilm, "--id", "film", "--rendition", "low="+demoFilm)
	variants := listed(t, c.onCDF("/hls/film/index.m3u8"))
	low := variants[slices.IndexFunc(variants, func(url string) bool { return strings.Contains(url, "/low/") })]
	for _, segment := range listed(t, low) {
		get(t, 200, segment)
	}
	// Reports keep their order, so this copy comes after any of the film.
	get(t, 200, c.onCDF("/vod/demo"))
	c.awaitCopy("demo")
	if shown := c.cli("ls", "film"); strings.Contains(shown, "Copy") {
		t.Errorf("ls shows:\n%s", shown)
	}
}

func TestRefusedRenditionsLeaveNothing(t *testing.T) {
	t.Parallel()
	c, film, short := start(t), read(t, demoFilm), encode(t, "short.mp4", "80x48", 1)
	mpeg2 := testtool.FFmpeg(t, "mpeg2.ts", strings.Fields("-f lavfi -i testsrc2=s=80x48:r=25:d=10 -c:v mpeg2video")...)
	web := httptest.NewServer(http.NotFoundHandler())
	defer web.Close()
	for want, flags := range map[string][]string{
		"NAME=FILE-or-URL":                  {demoFilm},
		"cannot name a rendition":           {"Low=" + demoFilm},
		`"low" is given twice`:              {"low=" + demoFilm, "low=" + demoFilm},
		"the name of the first file":        {"main=" + demoFilm},
		"cannot read":                       {"low=absent.mp4"},
		"404":                               {"low=" + web.URL},
		"no format that can be streamed":    {"low=" + write(t, "noise", noise("", 5000))},
		`can be packaged, and "low" is not`: {"mid=" + demoFilm, "low=" + mpeg2},
		"may differ by at most 2s":          {"low=" + short},
	} {
		args := []string{"ingest", demoFilm, "--id", "film"}
		for _, flag := range flags {
			args = append(args, "--rendition", flag)
		}
		c.refused(want, args...)
	}

	many := []string{"main", "x"}
	for i := range asset.MaxRenditions {
		many = append(many, fmt.Sprint("r", i), "x")
	}
	whole := form(t, "main", film, "low", film)
	for want, body := range map[string]string{
		"first part must be named": form(t, "low", film, "main", film),
		"cannot name a rendition":  form(t, "main", film, "../low", film),
		"is given twice":           form(t, "main", film, "low", film, "low", film),
		"at most 32 renditions":    form(t, many...),
		"is empty":                 form(t, "main", film, "low", ""),
		"the upload was cut off":   whole[:len(whole)-100],
		"malformed":                "no form",
	} {
		wantIn(t, c.putForm(400, "film", body), want)
	}
	wantIn(t, c.cli("ls"), "no assets")
	until(t, "the COF has no file", func() bool { return len(c.files("cof-1/incoming/*"))+len(c.files("cof-1/masters/*")) == 0 })

	// Alone, a film that cannot be packaged is taken, and streams.
	wantIn(t, c.cli("ingest", mpeg2), "Added mpeg2", "HLS")
	watch(t, c.open("mpeg2", "STREAMING").URL)
	wantIn(t, get(t, 400, c.onCDF("/hls/mpeg2/index.m3u8")).Body, "mpeg2")
}
