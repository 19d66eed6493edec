package backup

import (
	"slices"
	"strings"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"
	"pgregory.net/rapid"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/testtool"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
)

// format1 is a file as the first release wrote it.
const format1 = `{"spancast_backup":1,"time":"2026-12-23T08:00:00Z","assets":1,"config":"zones:\n  - {network: 192.0.2.0/24, cluster: c1}\n"}
{"key":{"service":"default","id":"film"},"version":"0123456789abcdef01234567","renditions":[{"name":"main","size":"5"}],"cofs":["cof-1"]}
`

func TestFormat1Opens(t *testing.T) {
	b, err := Decode("file", format1)
	if testtool.Must(t, err); len(b.Assets) != 1 || b.Assets[0].GetCofs()[0] != "cof-1" || !strings.Contains(b.Config, "192.0.2.0/24") {
		t.Errorf("read %+v", b)
	}
}

func TestAFileThatIsNotWholeIsRefused(t *testing.T) {
	for want, text := range map[string]string{
		"not a file from spancast backup": "services: []",
		"use the release that wrote it":   strings.Replace(format1, `":1,`, `":2,`, 1),
		"file:2 is damaged or cut off":    format1[:len(format1)-9],
		"its first line counts 1":         strings.Split(format1, "\n")[0],
		"impossible size":                 strings.Replace(format1, `"5"`, `"-5"`, 1),
		"file's configuration":            strings.Replace(format1, "zones", "zoens", 1),
	} {
		_, err := Decode("file", text)
		testtool.WantError(t, err, want)
	}
}

func TestWhatIsWrittenIsReadAndNoPartOfIt(t *testing.T) {
	testtool.Property(t, func(t *rapid.T) {
		b := &Backup{Time: time.Unix(1e9, 0), Config: "zones: []\n"}
		for _, id := range rapid.SliceOfN(rapid.StringMatching(`[a-z][a-z0-9._~-]{0,9}`), 0, 5).Draw(t, "ids") {
			b.Assets = append(b.Assets, &commonv1.Asset{Key: asset.NewKey("", id).Proto(), Version: "0123456789abcdef", Renditions: []*commonv1.Rendition{
				{Name: asset.MainRendition, Size: 1, DownloadOnlyReason: rapid.String().Draw(t, "text")},
			}})
		}
		text, err := b.Encode()
		testtool.Must(t, err)
		read, err := Decode("file", string(text))
		if testtool.Must(t, err); read.Config != b.Config || !slices.EqualFunc(read.Assets, b.Assets, func(a, b *commonv1.Asset) bool { return proto.Equal(a, b) }) {
			t.Fatalf("%s was read as %+v", text, read)
		}
		if _, err := Decode("file", string(text[:rapid.IntRange(0, len(text)-2).Draw(t, "cut")])); err == nil {
			t.Fatalf("a part of %s was taken", text)
		}
	})
}

func FuzzDecode(f *testing.F) {
	f.Add(format1)
	f.Fuzz(func(t *testing.T, text string) {
		b, err := Decode("file", text)
		if err != nil {
			return
		}
		for _, a := range b.Assets {
			if asset.Main(a).GetSize() <= 0 {
				t.Errorf("took %v", a)
			}
		}
	})
}
