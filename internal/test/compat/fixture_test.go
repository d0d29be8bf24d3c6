package compat

import (
	"archive/zip"
	"encoding/json"
	"errors"
	"flag"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/optcommit/optcommit/commitserver"
	"github.com/optcommit/optcommit/internal/test/testcluster"
	"github.com/optcommit/optcommit/internal/test/testnet"
	"github.com/optcommit/optcommit/locks"
	"github.com/optcommit/optcommit/participantlib"
	"github.com/optcommit/optcommit/participantlib/kv"
)

var keepAs = flag.String("fixture", "", "keep freshly written data as this new zip file")

func TestFreshDataOpensAndItsWorkIsFinished(t *testing.T) {
	dir := t.TempDir()
	var m manifest
	synctest.Test(t, func(t *testing.T) { m = writeData(t, dir) })
	if *keepAs != "" {
		raw, err := json.MarshalIndent(m, "", "\t")
		must(t, errors.Join(err, os.WriteFile(filepath.Join(dir, manifestName), raw, 0o600)))
		file, err := os.OpenFile(*keepAs, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o644) // a released one never changes
		must(t, err)
		archive := zip.NewWriter(file)
		must(t, errors.Join(archive.AddFS(os.DirFS(dir)), archive.Close(), file.Close()))
	}
	wantFinished(t, dir, m)
}

// writeData leaves the same unfinished work twice, each time in a store of its
// own: once in the member's snapshot, and once in its log alone.
func writeData(t *testing.T, dir string) manifest {
	w := &writer{t: t, dir: dir, manifest: manifest{Stores: map[string]storeEnd{}}}
	w.Version2 = &version2{Saved: map[string][]participantlib.ID{}, SQLite: map[string]storeEnd{}}
	network := testnet.New()
	network.SetRoute(func(from, to string) (time.Duration, bool) {
		member := "127.0.0.1:7001"
		return time.Millisecond, from == member && w.deaf.Load() || to == member && w.mute.Load()
	})
	snapshotEntries := uint64(4)
	w.cluster = testcluster.Start(
		t,
		testcluster.Options{Members: 1, Net: network, Configure: func(_ int, c *commitserver.Config) {
			c.Dir, c.VoteTimeout, c.SnapshotEntries = filepath.Join(dir, "m1"), time.Hour, snapshotEntries
		}},
	)
	w.leaveWork("early")
	w.leaveVersion2("early")
	time.Sleep(10 * time.Second) // an idle leader logs the time each second
	snapshotEntries = 1 << 20
	w.cluster.Restart(0)
	w.cluster.WaitReady()
	w.leaveWork("late")
	w.leaveVersion2("late")
	w.cluster.Kill(0)
	return w.manifest
}

type writer struct {
	manifest
	t          *testing.T
	dir        string
	cluster    *testcluster.Cluster
	deaf, mute atomic.Bool // the clients
}

func (w *writer) leaveWork(name string) {
	t, ctx := w.t, w.t.Context()
	config := w.cluster.ClientConfig()
	config.Timeout = participantlib.MaxTimeout
	client := w.cluster.ConnectWith(config)
	// An eager store lends without hearing from the cluster.
	s, err := kv.Open(ctx, client, name, filepath.Join(w.dir, name), kv.Options{Mode: locks.Eager})
	must(t, err)
	var commits sync.WaitGroup
	begin := func(outcomes *[]participantlib.ID, key, text string) *participantlib.Tx {
		tx, err := client.Begin(ctx)
		must(t, err)
		must(t, extend(ctx, tx, s, key, text))
		*outcomes = append(*outcomes, tx.ID())
		return tx
	}
	commit := func(tx *participantlib.Tx) {
		commits.Go(func() { _ = tx.Commit(ctx) }) // the outcome may never be heard
		time.Sleep(20 * time.Millisecond)
	}

	// Finished: a commit, an abort, and enough at once for a compressed log entry.
	commit(begin(&w.Committed, "k", "applied"))
	commit(begin(&w.Committed, "deleted", "x"))
	aborted := begin(&w.Aborted, "k", " rolled back")
	w.Token, err = aborted.Token()
	must(t, err)
	aborted.Rollback()
	for range 100 {
		tx, err := client.Begin(ctx)
		must(t, err)
		commits.Go(func() { _ = tx.Commit(ctx) })
	}
	time.Sleep(time.Second)

	// Open: one branch has voted, and the other's process has lost it unheard.
	other := w.cluster.ClientConfig()
	guests := w.cluster.ConnectWith(other)
	lost, err := kv.Open(ctx, guests, name+"-lost", filepath.Join(t.TempDir(), "kv"), kv.Options{})
	must(t, err)
	open := begin(&w.Aborted, "half", "voted")
	token, err := open.Token()
	must(t, err)
	guest, err := guests.JoinWith(ctx, token, participantlib.JoinOptions{})
	must(t, err)
	must(t, errors.Join(extend(ctx, guest, lost, "half", "never asked"), open.AddReceipt(guest.Receipt())))
	must(t, errors.Join(other.PacketConn.Close(), lost.Close()))
	commit(open)

	// Committed and not applied: a lender, and its borrower, which also deletes a key.
	w.deaf.Store(true)
	commit(begin(&w.Committed, "k", " lender"))
	borrower := begin(&w.Committed, "k", " borrower")
	b, err := s.Join(ctx, borrower)
	must(t, err)
	must(t, errors.Join(b.Delete(ctx, "deleted"), b.Put(ctx, "empty", nil)))
	commit(borrower)

	// Prepared, and unknown to the cluster.
	w.mute.Store(true)
	commit(begin(&w.Aborted, "k", " unheard"))

	must(t, errors.Join(config.PacketConn.Close(), s.Close(), client.Close()))
	commits.Wait()
	w.deaf.Store(false)
	w.mute.Store(false)
	w.Stores[name] = storeEnd{Prepared: 4, Data: map[string]string{"k": "applied lender borrower", "empty": ""}}
}
