package main

import (
	"context"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/optcommit/optcommit/locks"
	"github.com/optcommit/optcommit/participantlib"
	"github.com/optcommit/optcommit/participantlib/storetest"
	"github.com/optcommit/optcommit/participantlib/txtest"
)

func TestConformance(t *testing.T) {
	storetest.Run(t, func(t *testing.T) storetest.Database {
		path := filepath.Join(t.TempDir(), "log")
		var latest *db
		return storetest.Database{
			Open: func(ctx context.Context, c *participantlib.Client, name string) (_ storetest.Store, err error) {
				latest, err = open(ctx, c, name, path, locks.Chain)
				return latest, err
			},
			// This engine writes only when it syncs, so closing its file loses all the rest.
			Crash: func() { _ = latest.store.disk.file.Close() },
		}
	})
}

func TestRunsAddUpThoughALineIsTorn(t *testing.T) {
	cluster, path := txtest.Start(t, txtest.Options{Members: 1}), filepath.Join(t.TempDir(), "log")
	for _, want := range []string{"*", "**", "***"} {
		if got, err := addStar(t.Context(), cluster.Config(), path); got != want || err != nil {
			t.Fatalf("got %q, %v; want %q", got, err, want)
		}
		if err := os.WriteFile(path, []byte(read(t, path)+`{"Op":"prep`), 0o600); err != nil {
			t.Fatal(err)
		}
	}
}

func TestManualShowsThisCode(t *testing.T) {
	source := read(t, "store.go") + read(t, "work.go") + read(t, "main_test.go")
	samples := strings.Split(read(t, "../../docs/writing-a-store.md"), "```go\n")[1:]
	if len(samples) == 0 {
		t.Error("the page has no code")
	}
	for _, sample := range samples {
		if code, _, _ := strings.Cut(sample, "```"); !strings.Contains(source, code) {
			t.Errorf("the page's code is not that of this example:\n%s", code)
		}
	}
}

func read(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return strings.ReplaceAll(string(text), "\r", "")
}
