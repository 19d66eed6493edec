package sessionid

import (
	"testing"

	"pgregory.net/rapid"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/testtool"
)

var (
	key  = Key("a key that stays the same for the fuzzer")
	film = Claims{"c1", asset.Key{Service: "default", ID: "film"}}
)

func TestAnIDProvesItsClaimsAndNoOthers(t *testing.T) {
	name := rapid.StringMatching(`[a-z0-9][a-z0-9-]{0,62}`)
	testtool.Property(t, func(t *rapid.T) {
		want := Claims{name.Draw(t, "cluster"), asset.Key{Service: name.Draw(t, "service"), ID: name.Draw(t, "id")}}
		id := key.Mint(want, rapid.StringN(1, -1, 128).Draw(t, "retry key"))
		if got, err := key.Check(id); got != want || err != nil {
			t.Fatalf("got %v, %v", got, err)
		}
		at := rapid.IntRange(0, len(id)-1).Draw(t, "place")
		changed := id[:at] + rapid.StringMatching(`[A-Za-z0-9_=\n-]{0,2}`).Draw(t, "change") + id[at+1:]
		if _, err := key.Check(changed); changed != id && fault.Of(err) != fault.UnknownSession {
			t.Fatalf("%q passes for %q", changed, id)
		}
	})
}

func TestOnlyARetryGetsTheSameID(t *testing.T) {
	seen := map[string]bool{}
	for _, retryKey := range []string{"", "", "a", "b", "a"} {
		seen[key.Mint(film, retryKey)] = true
	}
	if len(seen) != 4 {
		t.Errorf("got %d different ids, want 4", len(seen))
	}
}

func TestAnotherKeyOrNoneProvesNothing(t *testing.T) {
	if _, err := NewKey().Check(key.Mint(film, "")); err == nil {
		t.Error("another CDN's id passes")
	}
	if _, err := Key(nil).Check(Key(nil).Mint(film, "")); err == nil {
		t.Error("an id passes before there is a key")
	}
}

func FuzzCheck(f *testing.F) {
	genuine := key.Mint(film, "retry")
	for _, id := range []string{genuine, genuine + "\n", genuine[:20], ""} {
		f.Add(id)
	}
	f.Fuzz(func(t *testing.T, id string) {
		if _, err := key.Check(id); (err == nil) != (id == genuine) {
			t.Errorf("%q gives %v", id, err)
		}
	})
}
