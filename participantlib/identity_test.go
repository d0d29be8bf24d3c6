package participantlib_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/optcommit/optcommit/certs"
	"github.com/optcommit/optcommit/participantlib"
	"github.com/optcommit/optcommit/participantlib/kv"
)

func wantText(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Errorf("got %v, want an error with %q", err, text)
	}
}

func (n *node) open(name, path string) error {
	store, err := kv.Open(n.w.ctx, n.Client, name, path, kv.Options{})
	if err == nil {
		err = store.Close()
	}
	return err
}

func TestLongOrForeignNamesAreRefusedAtStartUpWithTheLimit(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		app, longest := w.node(""), strings.Repeat("n", participantlib.MaxNameLength)
		for _, name := range []string{longest + "n", "", "zürich", "a b", "a'b", "../a", "*"} {
			wantText(t, app.open(name, filepath.Join(t.TempDir(), "kv")), "32")
		}
		n := w.node(longest)
		w.must(app.write("x", n).Commit(w.ctx))
		w.wantSettled("x", n)
	})
}

func TestWipedStoreOrWipedClusterIsRefusedByName(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		app, a := w.node(""), w.node("a")
		tx := app.write("x", a)
		conn := a.conn
		a.onSync(func() { _ = conn.Close() })
		wantIs(t, tx.Commit(w.ctx), participantlib.ErrAborted)
		a.kill() // with the branch prepared
		wantText(t, app.open("a", filepath.Join(t.TempDir(), "kv")), "belongs to another store")
		wantText(t, app.open("b", a.path), "belongs to participant")

		wipe := func() {
			for i := range w.Servers {
				w.Kill(i)
			}
			for i := range w.Servers {
				kept := w.Dir(i) + ".other"
				_ = os.Rename(kept, kept+".next")
				w.must(os.Rename(w.Dir(i), kept))
				_ = os.Rename(kept+".next", w.Dir(i))
				w.Restart(i)
			}
			w.WaitReady()
		}
		wipe()
		stranger := w.node("")
		wantText(t, stranger.open("a", a.path), "was the cluster wiped")
		wantIs(t, stranger.Outcome(w.ctx, tx.ID()), participantlib.ErrUnknown)
		wantIs(t, app.Outcome(w.ctx, tx.ID()), participantlib.ErrUnknown) // the old client takes no answer from it

		wipe() // which brings the first cluster back
		a.start()
		w.wantSettled("", a)
	})
}

func TestClockJumpOfAYearChangesNoOutcome(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		dir := t.TempDir()
		w.must(w.Identity(certs.RoleParticipant, "a").Save(dir))
		a, r := w.node("a"), w.raw()
		done := a.write("x", a)
		w.must(done.Commit(w.ctx))
		now, _ := r.Now()
		waiting := r.voteUntil(now + time.Minute)
		r.Close()
		a.kill()
		for i := range w.Servers {
			w.Kill(i)
		}

		time.Sleep(365 * 24 * time.Hour) // every process will start on a clock that is a year on
		_, err := participantlib.Connect(w.ctx, participantlib.Config{Members: w.Addrs(), CertDir: dir})
		wantText(t, err, "clock")
		for i := range w.Servers {
			w.Restart(i)
		}
		a.start()
		w.must(a.Outcome(w.ctx, done.ID()))
		w.raw().send(waiting)
		w.must(a.Outcome(w.ctx, participantlib.ID(waiting.Txn)))
		w.wantSettled("x", a)
	})
}
