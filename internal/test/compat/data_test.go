package compat

import (
	"archive/zip"
	"context"
	"encoding/json"
	"errors"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	"github.com/optcommit/optcommit/commitserver"
	"github.com/optcommit/optcommit/internal/stores/kvstore"
	"github.com/optcommit/optcommit/internal/test/testcluster"
	"github.com/optcommit/optcommit/internal/test/testnet"
	"github.com/optcommit/optcommit/participantlib"
	"github.com/optcommit/optcommit/participantlib/kv"
)

// A fixture is a zip file of a member's directory, m1, some stores' files, and a manifest.
const manifestName = "manifest.json"

// manifest says what the fixture's transactions were meant to come to.
type manifest struct {
	Stores    map[string]storeEnd // by participant, which also names the file
	Committed []participantlib.ID
	Aborted   []participantlib.ID
	Token     string    // of an aborted one
	Version2  *version2 // nil in v1.zip
}

type storeEnd struct {
	Prepared int // as stored
	Data     map[string]string
}

func TestStoredDataOpensAndItsWorkIsFinished(t *testing.T) {
	fixtures, _ := filepath.Glob("testdata/*.zip")
	if len(fixtures) == 0 {
		t.Fatal("there is no fixture")
	}
	for _, path := range fixtures {
		t.Run(filepath.Base(path), func(t *testing.T) {
			dir, want := unpack(t, path)
			wantFinished(t, dir, want)
		})
	}
}

func unpack(t *testing.T, path string) (dir string, m manifest) {
	archive, err := zip.OpenReader(path)
	must(t, err)
	defer archive.Close()
	dir = t.TempDir()
	must(t, os.CopyFS(dir, archive))
	raw, err := fs.ReadFile(archive, manifestName)
	must(t, errors.Join(err, json.Unmarshal(raw, &m)))
	return dir, m
}

func wantFinished(t *testing.T, dir string, want manifest) {
	for name, end := range want.Stores {
		wantPrepared(t, filepath.Join(dir, name), end.Prepared)
	}
	if want.Version2 != nil {
		want.Version2.wantStored(t, dir)
	}
	synctest.Test(t, func(t *testing.T) { finish(t, dir, want) })
}

func wantPrepared(t *testing.T, path string, want int) {
	s, err := kvstore.Open(t.Context(), path, kvstore.Options{})
	must(t, err)
	defer s.Close()
	if s.Prepared() != want {
		t.Fatalf("%s has %d prepared branches, want %d", filepath.Base(path), s.Prepared(), want)
	}
}

func finish(t *testing.T, dir string, want manifest) {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	cluster := testcluster.Start(
		t,
		testcluster.Options{Members: 1, Net: testnet.New(), Configure: func(_ int, c *commitserver.Config) {
			c.Dir, c.VoteTimeout = filepath.Join(dir, "m1"), time.Hour
		}},
	)
	if s := cluster.Servers[0].Stats(); s.Open == 0 || s.Owed == 0 {
		t.Fatalf("%d transactions are open and %d unapplied; want some of each", s.Open, s.Owed)
	}
	client, stores := cluster.Connect(), map[string]*kv.Store{}
	if want.Version2 != nil {
		want.Version2.finish(t, cluster, client, dir)
	}
	for name := range want.Stores {
		s, err := kv.Open(ctx, client, name, filepath.Join(dir, name), kv.Options{})
		must(t, err)
		defer s.Close()
		stores[name] = s
	}

	for _, id := range want.Committed {
		must(t, client.WaitApplied(ctx, id))
	}
	for _, id := range want.Aborted {
		if err := client.Outcome(ctx, id); !errors.Is(err, participantlib.ErrAborted) {
			t.Errorf("got %v, want an abort", err)
		}
	}
	guest, err := client.Join(ctx, want.Token) //nolint:staticcheck // The released form must keep working.
	if must(t, err); !errors.Is(guest.Err(), participantlib.ErrAborted) {
		t.Errorf("the token of an aborted transaction gave %v", guest.Err())
	}
	time.Sleep(time.Second)
	for name, s := range stores {
		got := map[string]string{}
		must(t, s.Scan(ctx, func(key string, value []byte) error {
			got[key] = string(value)
			return nil
		}))
		if !maps.Equal(got, want.Stores[name].Data) || s.Prepared() != 0 {
			t.Errorf("%s holds %q with %d prepared; want %q with none", name, got, s.Prepared(), want.Stores[name].Data)
		}
		must(t, client.Run(ctx, func(ctx context.Context, tx *participantlib.Tx) error {
			return extend(ctx, tx, s, "k", "new")
		}))
	}
	if s := cluster.Servers[0].Stats(); s.Open != 0 {
		t.Errorf("%d transactions are still open", s.Open)
	}
}

// extend appends text to a key's value.
func extend(ctx context.Context, tx *participantlib.Tx, s *kv.Store, key, text string) error {
	b, err := s.Join(ctx, tx)
	if err != nil {
		return err
	}
	old, err := b.GetForUpdate(ctx, key)
	if err != nil && !errors.Is(err, kv.ErrNotFound) {
		return err
	}
	return b.Put(ctx, key, append(old, text...))
}
