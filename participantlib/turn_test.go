package participantlib_test

import (
	"errors"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/optcommit/optcommit/participantlib"
	"github.com/optcommit/optcommit/participantlib/kv"
)

// releasedGuest joins as a program of the first version does.
func (n *node) releasedGuest(tx *participantlib.Tx) *participantlib.Tx {
	guest, err := n.Join(n.w.ctx, n.w.tokenWith(tx, participantlib.NoHint))
	n.w.must(err)
	return guest
}

func (w *world) putKey(s *kv.Store, tx *participantlib.Tx, key string) error {
	b, err := s.Join(w.ctx, tx)
	if err != nil {
		return err
	}
	return b.Put(w.ctx, key, nil)
}

func (w *world) wantKeys(want string, stores ...*kv.Store) {
	w.t.Helper()
	time.Sleep(time.Second)
	got := ""
	for _, s := range stores {
		w.must(s.Scan(w.ctx, func(key string, _ []byte) error {
			got += key
			return nil
		}))
	}
	if got != want {
		w.t.Errorf("the keys are %q, want %q", got, want)
	}
}

func TestReleasedCallsThatCrossBothCommit(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		app, a, b := w.node(""), w.node("a"), w.node("b")
		tx := app.begin()
		atA, atB := a.releasedGuest(tx), b.releasedGuest(tx)
		w.must(errors.Join(w.putKey(a.store, atA, "1"), w.putKey(b.store, atB, "3")))
		onward := func(from *participantlib.Tx, to *node, key string) error {
			guest := to.releasedGuest(from)
			return errors.Join(w.putKey(to.store, guest, key), from.AddReceipt(guest.Receipt()), tx.AddReceipt(from.Receipt()))
		}
		began, errs := time.Now(), [2]error{}
		var calls sync.WaitGroup
		calls.Go(func() { errs[0] = onward(atA, b, "4") })
		calls.Go(func() { errs[1] = onward(atB, a, "2") })
		calls.Wait()
		w.must(errors.Join(errs[0], errs[1], tx.Commit(w.ctx)))
		if took := time.Since(began); took > 1500*time.Millisecond {
			t.Errorf("they took %v", took)
		}
		w.wantKeys("1234", a.store, b.store)
	})
}

func TestOneGoroutineCanHoldSeveralReleasedHandles(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		a := w.node("a")
		other, err := kv.Open(w.ctx, a.Client, "b", filepath.Join(t.TempDir(), "b"), kv.Options{})
		w.must(err)
		defer other.Close()
		tx := a.begin()
		first, second := a.releasedGuest(tx), a.releasedGuest(tx)
		for _, step := range []struct {
			handle *participantlib.Tx
			store  *kv.Store
			key    string
			waits  time.Duration
		}{
			{first, a.store, "1", 0},
			{second, other, "5", 0}, // the holder uses another participant only
			{second, a.store, "2", time.Second},
			{first, a.store, "3", 0}, // each has its branch by now
			{second, a.store, "4", 0},
			{tx, other, "6", time.Second},
		} {
			began := time.Now()
			w.must(w.putKey(step.store, step.handle, step.key))
			if waited := time.Since(began); waited.Round(100*time.Millisecond) != step.waits {
				t.Errorf("the write of %s waited %v", step.key, waited)
			}
		}
		w.must(errors.Join(tx.AddReceipt(first.Receipt()), tx.AddReceipt(second.Receipt()), tx.Commit(w.ctx)))
		w.wantKeys("123456", a.store, other)
	})
}

func TestReleasedCallsInAQueueThatMovesStillShareTheBranch(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		app, a := w.node(""), w.node("a")
		tx := app.begin()
		errs := make([]error, 5)
		var calls sync.WaitGroup
		for i := range errs {
			calls.Go(func() {
				errs[i] = a.call(tx, func(b *kv.Branch) error {
					time.Sleep(700 * time.Millisecond)
					return a.appending("x")(b)
				})
			})
		}
		calls.Wait()
		w.must(errors.Join(errors.Join(errs...), tx.Commit(w.ctx)))
		w.wantSettled("xxxxx", a)
	})
}

func TestSafeHandleNeitherOutwaitsNorIsOutwaited(t *testing.T) {
	for _, safeHolds := range []bool{true, false} {
		inWorld(t, func(t *testing.T, w *world) {
			app, a := w.node(""), w.node("a")
			tx := app.begin()
			waiter := a.releasedGuest(tx)
			holder, err := a.JoinWith(w.ctx, w.tokenWith(tx, participantlib.NoHint), participantlib.JoinOptions{})
			if w.must(err); !safeHolds {
				holder, waiter = waiter, holder
			}
			w.must(w.putKey(a.store, holder, "k"))
			time.AfterFunc(3*time.Second, func() { holder.Receipt() })
			w.must(w.putKey(a.store, waiter, "k")) // a second branch could not lock it
			w.must(errors.Join(tx.AddReceipt(holder.Receipt()), tx.AddReceipt(waiter.Receipt()), tx.Commit(w.ctx)))
		})
	}
}
