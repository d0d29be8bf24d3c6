package multicast_test

import (
	"archive/zip"
	"io/fs"
	"os"
	"path/filepath"
	"testing"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	"github.com/optcommit/optcommit/internal/wire"
	"github.com/optcommit/optcommit/multicast/internal/raftstore"
)

// This keeps the fixtures of stored data from covering less than they claim.
func TestEachFixtureHasASnapshotAndBothKindsOfEntry(t *testing.T) {
	fixtures, _ := filepath.Glob("../internal/test/compat/testdata/*.zip")
	if len(fixtures) == 0 {
		t.Fatal("there is no fixture")
	}
	for _, path := range fixtures {
		t.Run(filepath.Base(path), func(t *testing.T) {
			store := openFixture(t, path)
			last, err := store.LastIndex()
			must(t, err)
			plain, packed := 0, 0
			for i := store.Covered() + 1; i <= last; i++ {
				var l raft.Log
				var entry wire.Entry
				if must(t, store.Read(i, &l)); l.Type == raft.LogCommand {
					must(t, entry.UnmarshalVT(l.Data))
				}
				plain, packed = plain+len(entry.Runs), packed+len(entry.Packed)
			}
			if store.Covered() == 0 || plain == 0 || packed == 0 {
				t.Errorf("the snapshot ends at entry %d, and the tail has %d plain runs and %d packed bytes",
					store.Covered(), plain, packed)
			}
		})
	}
}

func openFixture(t *testing.T, path string) *raftstore.Store {
	archive, err := zip.OpenReader(path)
	must(t, err)
	defer archive.Close()
	member, err := fs.Sub(archive, "m1")
	must(t, err)
	dir := t.TempDir()
	must(t, os.CopyFS(dir, member))
	store, err := raftstore.Open(t.Context(), dir, hclog.NewNullLogger())
	must(t, err)
	t.Cleanup(func() { _ = store.Close() })
	return store
}
