package restrict

import (
	"testing"
	"time"

	"google.golang.org/protobuf/encoding/protojson"
	"pgregory.net/rapid"

	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/testtool"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
)

const (
	s       = time.Second
	refused = -1
)

func policyOf(t testtool.T, json string) *Policy {
	var r commonv1.Restrictions
	testtool.Must(t, protojson.Unmarshal([]byte(json), &r))
	return New(&r, Place{})
}

func whole(flag string) string { return `{"` + flag + `": true}` }

// advert runs from 20 s to 30 s.
func advert(flags ...string) string {
	text := `{"ranges": [{"start": "20s", "end": "30s"`
	for _, flag := range flags {
		text += `, "` + flag + `": true`
	}
	return text + `}]}`
}

func TestSeeks(t *testing.T) {
	for _, c := range []struct {
		restrictions           string
		played, from, to, want time.Duration
	}{
		{`{}`, 0, 5 * s, 50 * s, 50 * s},
		{whole("no_fast_forward"), 0, 5 * s, 50 * s, 50 * s},
		{whole("no_seek_forward"), 40 * s, 5 * s, 10 * s, refused},
		{whole("no_seek_forward"), 0, 5 * s, 5*s + s/2, 5 * s},
		{whole("no_seek_forward"), 0, 5 * s, 2 * s, 2 * s},
		{whole("no_seek_beyond"), 40 * s, 5 * s, 10 * s, 10 * s},
		{whole("no_seek_beyond"), 40 * s, 5 * s, 50 * s, 40 * s},
		{whole("no_seek_backward"), 0, 5 * s, 0, 5 * s},
		{whole("no_seek_backward"), 0, 5 * s, 50 * s, 50 * s},
		{advert("no_seek_forward"), 0, 5 * s, 20 * s, 20 * s},
		{advert("no_seek_forward"), 0, 5 * s, 25 * s, refused},
		{advert("no_seek_forward"), 0, 5 * s, 50 * s, refused},
		{advert("no_seek_forward"), 0, 25 * s, 50 * s, refused},
		{advert("no_seek_forward"), 0, 30 * s, 50 * s, 50 * s},
		{advert("no_seek_beyond"), 0, 5 * s, 50 * s, 20 * s},
		{advert("no_seek_beyond"), 24 * s, 5 * s, 50 * s, 24 * s},
		{advert("no_seek_beyond"), 30 * s, 5 * s, 50 * s, 50 * s},
		{advert("no_seek_beyond", "no_seek_forward"), 0, 5 * s, 50 * s, 20 * s},
		{advert("no_seek_backward"), 0, 50 * s, 5 * s, 30 * s},
		{advert("no_seek_backward"), 0, 25 * s, 5 * s, 25 * s},
		{advert("no_seek_backward"), 0, 15 * s, 5 * s, 5 * s},
	} {
		p := policyOf(t, c.restrictions)
		p.Played(0, c.played)
		got, err := p.Seek(c.from, c.to)
		if fault.Of(err) == fault.Forbidden {
			got = refused
		}
		if got != c.want {
			t.Errorf("%+v gave %v", c, got)
		}
	}
}

func TestSpeeds(t *testing.T) {
	const never = -1
	for _, c := range []struct {
		restrictions string
		scale        float64
		from, want   time.Duration
	}{
		{whole("no_fast_forward"), 8, 5 * s, 5 * s},
		{whole("no_fast_forward"), 0.5, 5 * s, never},
		{whole("no_fast_forward"), -8, 5 * s, never},
		{whole("no_seek_forward"), 8, 5 * s, never},
		{whole("no_seek_backward"), -8, 5 * s, 5 * s},
		{advert("no_fast_forward"), 1.01, 5 * s, 20 * s},
		{advert("no_fast_forward"), 8, 25 * s, 25 * s},
		{advert("no_fast_forward"), 8, 30 * s, never},
		{advert("no_seek_backward"), -8, 50 * s, 30 * s},
		{advert("no_seek_backward"), -8, 15 * s, never},
	} {
		got, found := policyOf(t, c.restrictions).Until(c.from, c.scale)
		if !found {
			got = never
		}
		if got != c.want {
			t.Errorf("%+v gave %v", c, got)
		}
	}
}

func TestNoSeriesOfActionsSkipsAnyOfAnAdvert(t *testing.T) {
	positions := rapid.Map(rapid.IntRange(0, 600), func(n int) time.Duration { return time.Duration(n) * s / 10 })
	testtool.Property(t, func(t *rapid.T) {
		p := policyOf(t, advert("no_fast_forward", rapid.SampledFrom([]string{"no_seek_forward", "no_seek_beyond"}).Draw(t, "flag")))
		at, watched := time.Duration(0), 20*s
		t.Repeat(map[string]func(*rapid.T){
			"seek": func(t *rapid.T) { at, _ = p.Seek(at, positions.Draw(t, "to")) },
			"hurry": func(t *rapid.T) {
				to := max(at, positions.Draw(t, "to"))
				if until, found := p.Until(at, 8); found {
					to = min(to, until)
				}
				p.Played(at, to)
				at = to
			},
			"watch": func(t *rapid.T) {
				to := at + positions.Draw(t, "for")/10
				p.Played(at, to)
				at, watched = to, max(watched, to)
			},
			"": func(t *rapid.T) {
				if at > watched && watched < 30*s {
					t.Fatalf("the viewer is at %v, and has watched up to %v", at, watched)
				}
			},
		})
	})
}
