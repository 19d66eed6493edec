package config

import (
	"fmt"
	"testing"
	"time"

	"github.com/spancast/spancast/internal/testtool"
)

func TestPlacementSurvivesStorageAndPrinting(t *testing.T) {
	doc, err := Parse("cdn.yaml", `services: [{name: films, placement: {acquisition: Late, relay: yes, centre_cache: core, transfer: push,
  deploy: {clusters: [a, b], copies: 2}, usage: {period: 10m, copy_above: 1000, remove_below: 5}, expire_after: 24h}}]`)
	testtool.Must(t, err)
	value, err := Stored{}.With(doc).Encode()
	testtool.Must(t, err)
	stored, err := Decode(value)
	testtool.Must(t, err)
	text, err := stored.YAML()
	testtool.Must(t, err)
	again, err := Parse("printed", text)
	testtool.Must(t, err)
	want := Placement{Late, On, "core", Push, Deployment{[]Name{"a", "b"}, 2}, Usage{Period(10 * time.Minute), 1000, 5}, Period(24 * time.Hour)}
	if got := again.Services[0].Placement; fmt.Sprint(got) != fmt.Sprint(want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestPlacementMistakesAreNamed(t *testing.T) {
	for setting, want := range map[string]string{
		"acquisition: soon":                                   "write early or late",
		"deploy: {copies: 0}":                                 "no whole number from 1",
		"deploy: {copies: 1001}":                              "deploy.copies: the limit is 1000",
		"deploy: {clusters: [a,a]}":                           "already",
		"usage: {copy_above: 5}":                              "need a period",
		"usage: {period: 1m}":                                 "needs copy_above or remove_below",
		"expire_after: 60":                                    "write it like 30s",
		"usage: {period: 1m, copy_above: 1, remove_below: 2}": "without end",
	} {
		_, err := Parse("cdn.yaml", "services: [{name: films, placement: {"+setting+"}}]")
		testtool.WantError(t, err, want)
	}
}
