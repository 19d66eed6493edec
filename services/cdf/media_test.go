package cdf

import (
	"context"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	nodev1 "github.com/spancast/spancast/pkg/api/node/v1"
)

func TestDatagramsArePassedOnInOrderAndASlowCDFHoldsUpNoOther(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		datagrams, arrived := make(chan *nodev1.Datagram), make(chan string, 4)
		go passOn(t.Context(), datagrams, func() []string { return []string{"slow", "quick"} },
			func(_ context.Context, cdf string, batch []*nodev1.Datagram) {
				track := string(batch[0].GetData())
				if cdf == "slow" && track == "video" {
					time.Sleep(shareTimeout / 2)
				}
				arrived <- cdf + " " + track
			})
		datagrams <- &nodev1.Datagram{Data: []byte("video")}
		datagrams <- &nodev1.Datagram{Data: []byte("sound")}
		got := []string{<-arrived, <-arrived, <-arrived, <-arrived}
		if want := []string{"quick video", "quick sound", "slow video", "slow sound"}; !slices.Equal(got, want) {
			t.Errorf("got %q, want %q", got, want)
		}
	})
}
