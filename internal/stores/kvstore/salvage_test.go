package kvstore

import (
	"fmt"
	"slices"
	"testing"
)

func TestShortRunKeepsTheSavedCommits(t *testing.T) {
	f := open(t)
	var all []string
	for i := range maxCommits + 2 {
		all = append(all, fmt.Sprint(i))
		f.commits.add(&Branch{id: all[i], wrote: true})
	}
	f.lend("stuck", "key", "value")
	check(t, f.Close())
	f = openAt(t, f.path, Options{})
	check(t, f.Resolve("stuck", true))
	check(t, f.Close())

	got, err := openAt(t, f.path, Options{}).LastCommits()
	check(t, err)
	if want := append(all[3:], "stuck"); !slices.Equal(got, want) {
		t.Fatalf("%d commits are saved, from %s on; want %d, from %s on", len(got), got[0], len(want), want[0])
	}
}
