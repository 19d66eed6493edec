package admin

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/pkg/client"
)

// rendition is one --rendition of an ingest.
type rendition struct{ name, place string }

// parseRenditions finds the mistakes that need no upload to find. main is the first file's place.
func parseRenditions(flags []string, main string) (others []rendition, err error) {
	taken, stdin := []string{asset.MainRendition}, main == "-"
	for _, flag := range flags {
		name, place, _ := strings.Cut(flag, "=")
		// A bare URL is not repeated in the message, since its query may be a secret.
		if place == "" || scheme.MatchString(name) {
			return nil, errors.New("write --rendition as NAME=FILE-or-URL, like low=film-360p.mp4")
		}
		if err := errors.Join(asset.CheckNewRendition(taken, name), CheckSource(place)); err != nil {
			return nil, err
		}
		if stdin && place == "-" {
			return nil, errors.New("only one file can be standard input")
		}
		taken, stdin = append(taken, name), stdin || place == "-"
		others = append(others, rendition{name, place})
	}
	return others, nil
}

// offer opens the file only when its turn has come, since a web server would not wait that long.
func (r rendition) offer(ctx context.Context, progress io.Writer, take func(client.Rendition, error) bool) bool {
	source, err := OpenSource(ctx, r.place)
	if err != nil {
		return take(client.Rendition{}, fmt.Errorf("the rendition %q: %w", r.name, err))
	}
	defer source.Close()
	file, done := source.follow(ctx, r.name, progress)
	defer done()
	return take(client.Rendition{Name: r.name, Size: source.Size, File: file}, nil)
}
