package participantlib_test

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"strconv"
	"testing"
	"time"

	"github.com/optcommit/optcommit/commitserver"
	"github.com/optcommit/optcommit/participantlib"
)

// backUp copies every member's directory, and returns a function that stops the
// members and puts the copies back.
func (w *world) backUp() (putBack func()) {
	backup := w.t.TempDir()
	stopped := func(f func(dir, copied string)) {
		for i := range w.Servers {
			w.Kill(i)
		}
		for i := range w.Servers {
			f(w.Dir(i), filepath.Join(backup, strconv.Itoa(i)))
		}
	}
	stopped(func(dir, copied string) { w.must(os.CopyFS(copied, os.DirFS(dir))) })
	w.startAll()
	return func() {
		stopped(func(dir, copied string) { w.must(errors.Join(os.RemoveAll(dir), os.CopyFS(dir, os.DirFS(copied)))) })
	}
}

func (w *world) startAll() {
	for i := range w.Servers {
		w.Restart(i)
	}
	w.WaitReady()
	time.Sleep(2 * time.Second)
}

func TestRunningClientStopsAtARestoredCluster(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		a := w.node("a")
		older := w.backUp()
		w.must(a.write("1", a).Commit(w.ctx))
		older()
		w.startAll()
		time.Sleep(5 * time.Second)
		wantIs(t, a.Run(w.ctx, func(_ context.Context, tx *participantlib.Tx) error {
			return a.call(tx, a.appending("2"))
		}), participantlib.ErrRestored)
	})
}

// lostCommit leaves a branch prepared whose commit the present directories lack.
func lostCommit(w *world, store *plainStore) (id participantlib.ID, latest func()) {
	w.plain(store).kill() // so that the copy has the binding
	older := w.backUp()
	id = w.plain(store).dieAfterVoting(1)[0]
	latest = w.backUp()
	older()
	store.orphans = true
	return id, latest
}

func TestRestartedStoreResolvesNothingByARestoredCluster(t *testing.T) {
	// After a long wait the copy would call the transaction aborted, or forgotten.
	for _, away := range []time.Duration{0, 30 * time.Second} {
		inWorld(t, func(t *testing.T, w *world) {
			store := newPlainStore()
			id, latest := lostCommit(w, store)
			w.startAll()
			time.Sleep(away)
			p := w.plain(store)
			time.Sleep(20 * time.Second)
			_, err := p.Join(w.ctx, p.begin())
			wantIs(t, err, participantlib.ErrRestored)
			err = w.node("").Outcome(w.ctx, id)
			wantIs(t, err, participantlib.ErrUnknown)
			wantIs(t, err, participantlib.ErrRestored)
			if store.countPrepared() != 1 {
				t.Fatalf("after %v the branch was resolved", away)
			}

			p.kill() // it has seen the copy's entries, which the true log lacks
			latest()
			w.startAll()
			p = w.plain(store)
			w.within(10*time.Second, "the true cluster's word", func() bool { return store.countPrepared() == 0 })
			if !store.outcomes[id] {
				t.Error("the commit was rolled back")
			}
			w.must(p.open().Commit(w.ctx))
		})
	}
}

func TestRecoveryFromTheCopyLeavesALostCommitInDoubtAndLetsClientsGoOn(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		store := newPlainStore()
		lostCommit(w, store)
		fresh := w.backUp()
		p := w.plain(store)
		time.Sleep(5 * time.Second)
		_, err := p.Join(w.ctx, p.begin())
		wantIs(t, err, participantlib.ErrRestored)

		fresh()
		_, err = commitserver.Recover(w.ctx, w.Dir(0), w.Addrs()[0])
		w.must(err)
		w.Restart(0)
		w.within(15*time.Second, "the branch to be reported", func() bool { return w.Servers[0].Stats().InDoubt == 1 })
		w.must(p.open().Commit(w.ctx))
		if store.countPrepared() != 1 {
			t.Error("the branch was resolved")
		}
	})
}
