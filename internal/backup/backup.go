// Package backup is the file that holds a CDN's configuration and catalogue. It is text, with one JSON
// value on each line:
//
//	{"spancast_backup": 1, "time": "...", "assets": N, "config": "YAML"}
//	N catalogue records, each a spancast.common.v1.Asset
package backup

import (
	"encoding/json"
	"fmt"
	"strings"
	"time"

	"google.golang.org/protobuf/encoding/protojson"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/config"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
)

const (
	// Format is the version of the layout above.
	Format = 1
	// MaxSize holds some two million assets.
	MaxSize = 2 << 30
)

// Backup is a whole file.
type Backup struct {
	Time time.Time
	// Config is a document for apply.
	Config string
	Assets []*commonv1.Asset
}

type header struct {
	Format int       `json:"spancast_backup"`
	Time   time.Time `json:"time"`
	Assets int       `json:"assets"`
	Config string    `json:"config"`
}

// Encode returns the file.
func (b *Backup) Encode() ([]byte, error) {
	text, err := json.Marshal(header{Format, b.Time.UTC().Truncate(time.Second), len(b.Assets), b.Config})
	for _, a := range b.Assets {
		if err == nil {
			text, err = protojson.MarshalOptions{UseProtoNames: true}.MarshalAppend(append(text, '\n'), a)
		}
	}
	return append(text, '\n'), err
}

// Decode reads a file, and refuses one that is not whole. name is for the errors.
func Decode(name, text string) (*Backup, error) {
	first, rest, _ := strings.Cut(strings.TrimSpace(text), "\n")
	var h header
	if json.Unmarshal([]byte(first), &h) != nil || h.Format < 1 {
		return nil, fmt.Errorf("%s is not a file from spancast backup, or is cut off in its first line", name)
	}
	if h.Format > Format {
		return nil, fmt.Errorf("%s has the format %d, and this release reads %d; use the release that wrote it", name, h.Format, Format)
	}
	if _, err := config.Parse(name+"'s configuration", h.Config); err != nil {
		return nil, err
	}
	b, number := &Backup{Time: h.Time, Config: h.Config}, 1
	for line := range strings.Lines(rest) {
		if number++; strings.TrimSpace(line) == "" {
			continue
		}
		a := &commonv1.Asset{}
		err := protojson.Unmarshal([]byte(line), a)
		if err == nil {
			err = asset.CheckRecord(a)
		}
		if err != nil {
			return nil, fmt.Errorf("%s:%d is damaged or cut off: %w", name, number, err)
		}
		b.Assets = append(b.Assets, a)
	}
	if len(b.Assets) != h.Assets {
		return nil, fmt.Errorf("%s has %d assets, and its first line counts %d; it was cut off or edited", name, len(b.Assets), h.Assets)
	}
	return b, nil
}
