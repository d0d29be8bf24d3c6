package participantlib_test

import (
	"context"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/optcommit/optcommit/locks"
	"github.com/optcommit/optcommit/participantlib"
	"github.com/optcommit/optcommit/participantlib/kv"
)

const (
	doneHere = participantlib.DoneHere
	last     = participantlib.Last
)

// serveHinted is serve, for a callee that acts on hints if its work succeeds.
func (n *node) serveHinted(token string, work func(*kv.Branch) error) (receipt string, err error) {
	guest, err := n.JoinWith(n.w.ctx, token, participantlib.JoinOptions{})
	if err != nil {
		return "", err
	}
	b, err := n.store.Join(n.w.ctx, guest)
	if err == nil {
		err = work(b)
	}
	if err != nil {
		return guest.Receipt(), err
	}
	return guest.SuccessReceipt(), nil
}

// hinted makes a call whose request and reply each take a hop.
func (n *node) hinted(tx *participantlib.Tx, h participantlib.Hint, work func(*kv.Branch) error) error {
	token, err := tx.TokenWith(h)
	if err != nil {
		return err
	}
	time.Sleep(hop)
	receipt, err := n.serveHinted(token, work)
	time.Sleep(hop)
	return errors.Join(err, tx.AddReceipt(receipt))
}

func (w *world) tokenWith(tx *participantlib.Tx, h participantlib.Hint) string {
	w.t.Helper()
	token, err := tx.TokenWith(h)
	w.must(err)
	return token
}

// Syncs take no virtual time, so all that counts is the message delays.
func TestHintsGiveTheDelaysOfTheDesign(t *testing.T) {
	for _, c := range []struct {
		mode          locks.Mode
		first, second participantlib.Hint
		held, outcome int // delays from the end of the last call's work
	}{
		{locks.Chain, 0, 0, 5, 7},
		{locks.Eager, 0, 0, 3, 7},
		{locks.Off, 0, 0, 7, 7},
		{locks.Chain, doneHere, last, 2, 4},
		{locks.Hold, doneHere, last, 2, 4},
		{locks.Eager, doneHere, last, 0, 4},
		{locks.Off, doneHere, last, 4, 4},
		{locks.Chain, doneHere, doneHere, 3, 5},
		{locks.Eager, doneHere, doneHere, 3, 5}, // an early vote is no reason to lend
		{locks.Chain, 0, last, 4, 6},
	} {
		inWorld(t, func(t *testing.T, w *world) {
			w.mode = c.mode
			app, a, b := w.node(""), w.node("a"), w.node("b")
			tx := app.begin()
			w.must(a.hinted(tx, c.first, a.appending("x")))
			var ended time.Time
			freed := make(chan time.Time, 1)
			w.must(b.hinted(tx, c.second, func(branch *kv.Branch) error {
				next := b.begin()
				err := b.appending("x")(branch)
				ended = time.Now()
				go func() {
					defer next.Rollback()
					_, _ = b.read(next)
					freed <- time.Now()
				}()
				return err
			}))
			w.must(tx.Commit(w.ctx))
			outcome, held := time.Since(ended), (<-freed).Sub(ended)
			if int(held.Round(hop)/hop) != c.held || int(outcome.Round(hop)/hop) != c.outcome {
				t.Errorf("%+v: the lock was held for %v, and the outcome came after %v", c, held, outcome)
			}
			w.wantSettled("x", a, b)
		})
	}
}

func TestBranchInTheInitiatorsProcessPreparesWhenItIsDone(t *testing.T) {
	inModes(t, allModes, func(t *testing.T, w *world) {
		a, b := w.node("a"), w.node("b")
		tx := a.begin()
		own, err := a.store.Join(w.ctx, tx)
		w.must(err)
		w.must(a.appending("x")(own))
		own.Done()
		time.Sleep(5 * time.Second) // no vote is missing while the work goes on
		if a.store.Prepared() != 1 {
			t.Error("it has not prepared")
		}
		w.must(b.hinted(tx, last, b.appending("x")))
		w.must(tx.Commit(w.ctx))
		w.wantSettled("x", a, b)
	})
}

func TestWorkAfterAHintIsRefusedByNameAndNothingPartialCommits(t *testing.T) {
	for name, c := range map[string]struct {
		hint  string
		later func(w *world, tx *participantlib.Tx, a, b *node) error
	}{
		"a second call": {"DoneHere", func(w *world, tx *participantlib.Tx, _, b *node) error {
			w.must(b.hinted(tx, doneHere, b.appending("x")))
			_ = b.hinted(tx, participantlib.NoHint, b.appending("y"))
			return tx.Err() // the caller is told too
		}},
		"a second call to a store that declined": {"DoneHere", func(w *world, tx *participantlib.Tx, _, b *node) error {
			w.must(b.hinted(tx, doneHere, func(branch *kv.Branch) error {
				_, _ = branch.Get(w.ctx, "k")
				return nil
			}))
			return b.hinted(tx, participantlib.NoHint, b.appending("y"))
		}},
		"a write after Done": {"DoneHere", func(w *world, tx *participantlib.Tx, a, _ *node) error {
			own, err := a.store.Join(w.ctx, tx)
			w.must(err)
			w.must(a.appending("x")(own))
			own.Done()
			return a.appending("y")(own)
		}},
		"a token after Last": {"Last", func(w *world, tx *participantlib.Tx, _, _ *node) error {
			w.tokenWith(tx, last)
			_, err := tx.Token()
			return err
		}},
		"a join after Last": {"Last", func(w *world, tx *participantlib.Tx, a, _ *node) error {
			w.tokenWith(tx, last)
			_, err := a.store.Join(w.ctx, tx)
			return err
		}},
	} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, func(t *testing.T, w *world) {
				a, b := w.node("a"), w.node("b")
				tx := a.begin()
				if err := c.later(w, tx, a, b); !errors.Is(err, participantlib.ErrAfterHint) ||
					!strings.Contains(err.Error(), c.hint) {
					t.Errorf("got %v", err)
				}
				wantAbort(t, tx.Commit(w.ctx), participantlib.ReasonRefused)
				w.wantSettled("", a, b)
			})
		})
	}
}

func TestLastIsRefusedWhereItCannotBeTrue(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		a := w.node("a")
		tx := a.begin()
		guest, err := a.JoinWith(w.ctx, w.tokenWith(tx, participantlib.NoHint), participantlib.JoinOptions{})
		w.must(err)
		for _, handle := range []*participantlib.Tx{tx, guest} {
			_, err = handle.TokenWith(last)
			wantAbort(t, err, participantlib.ReasonRefused)
		}
	})
}

func TestInitiatorPresumesNothingOnceALastTokenHasLeft(t *testing.T) {
	errLost := errors.New("the reply was lost")
	for name, c := range map[string]struct {
		after func(cancel func()) error
		want  error
	}{
		"a lost reply": {func(func()) error { return errLost }, nil},
		"no receipt":   {func(func()) error { return nil }, nil},
		"cancellation": {func(cancel func()) error { cancel(); return context.Canceled }, participantlib.ErrUnknown},
	} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, func(t *testing.T, w *world) {
				app, a, b := w.node(""), w.node("a"), w.node("b")
				ctx, cancel := context.WithCancel(w.ctx)
				defer cancel()
				attempts := 0
				err := app.Run(ctx, func(_ context.Context, tx *participantlib.Tx) error {
					attempts++
					w.must(a.hinted(tx, doneHere, a.appending("x")))
					_, err := b.serveHinted(w.tokenWith(tx, last), b.appending("x"))
					w.must(err)
					time.Sleep(hop)
					return c.after(cancel)
				})
				if !errors.Is(err, c.want) || errors.Is(err, participantlib.ErrAborted) || attempts != 1 {
					t.Errorf("got %v after %d attempts", err, attempts)
				}
				w.wantSettled("x", a, b)
			})
		})
	}
}

func TestCommitAfterRollbackTellsWhatALastCallCameTo(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		app, a := w.node(""), w.node("a")
		tx := app.begin()
		w.must(a.hinted(tx, last, a.appending("x")))
		tx.Rollback()
		w.must(errors.Join(tx.Err(), tx.Commit(w.ctx)))

		tx = app.begin()
		token := w.tokenWith(tx, last)
		tx.Rollback() // before the request arrives
		time.Sleep(2 * hop)
		_, _ = a.serveHinted(token, a.appending("y"))
		wantAbort(t, tx.Commit(w.ctx), participantlib.ReasonRequested)
		w.wantSettled("x", a)
	})
}

func TestLastCallThatDoesNotSucceedLeavesTheDecisionToTheInitiator(t *testing.T) {
	errPoor := errors.New("insufficient funds")
	inWorld(t, func(t *testing.T, w *world) {
		app, a, b := w.node(""), w.node("a"), w.node("b")
		work := func(tx *participantlib.Tx) error {
			w.must(a.hinted(tx, doneHere, a.appending("x")))
			return b.hinted(tx, last, func(branch *kv.Branch) error { return errors.Join(b.appending("x")(branch), errPoor) })
		}
		err := app.Run(w.ctx, func(_ context.Context, tx *participantlib.Tx) error { return work(tx) })
		if !errors.Is(err, errPoor) || errors.Is(err, participantlib.ErrAborted) {
			t.Errorf("got %v", err)
		}
		w.wantSettled("", a, b)

		tx := app.begin()
		wantIs(t, work(tx), errPoor)
		w.must(tx.Commit(w.ctx))
		w.wantSettled("x", a, b)
	})
}

func TestCalleeThatKnowsNoHintsStillCommits(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		app, a, b := w.node(""), w.node("a"), w.node("b")
		tx := app.begin()
		for i, n := range []*node{a, b} {
			receipt, err := n.serve(w.tokenWith(tx, []participantlib.Hint{doneHere, last}[i]), n.appending("x"))
			w.must(errors.Join(err, tx.AddReceipt(receipt)))
		}
		w.must(tx.Commit(w.ctx))
		w.wantSettled("x", a, b)
	})
}

func TestRepeatedRequestWithAHintTakesEffectOnce(t *testing.T) {
	for _, h := range []participantlib.Hint{doneHere, last} {
		inWorld(t, func(t *testing.T, w *world) {
			app, a := w.node(""), w.node("a")
			tx := app.begin()
			token := w.tokenWith(tx, h)
			put := func(key string) func(*kv.Branch) error {
				return func(b *kv.Branch) error { return b.Put(w.ctx, key, []byte("x")) }
			}
			_, err := a.serveHinted(token, put("first"))
			w.must(err)
			time.Sleep(time.Second)
			receipt, _ := a.serveHinted(token, put("second"))
			_ = tx.AddReceipt(receipt)
			if err = tx.Commit(w.ctx); h == last { // the reply that the caller has is not that of the commit
				wantIs(t, err, participantlib.ErrUnknown)
				err = app.Outcome(w.ctx, tx.ID())
			}
			w.must(err)
			time.Sleep(time.Second)
			var keys []string
			w.must(a.store.Scan(w.ctx, func(key string, _ []byte) error {
				keys = append(keys, key)
				return nil
			}))
			if want := map[participantlib.Hint]string{doneHere: "second", last: "first"}[h]; len(keys) != 1 ||
				keys[0] != want || a.store.Prepared() != 0 {
				t.Errorf("hint %d: the store has %q, and %d prepared", h, keys, a.store.Prepared())
			}
		})
	}
}

func TestSharedBranchAndReaderWaitForTheList(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		app, a, b := w.node(""), w.node("a"), w.node("b")
		tx := app.begin()
		w.must(a.hinted(tx, participantlib.NoHint, a.appending("x")))
		w.must(a.hinted(tx, doneHere, a.appending("y")))
		w.must(b.hinted(tx, doneHere, func(branch *kv.Branch) error {
			_, _ = branch.Get(w.ctx, "only read") // a restart would not bring its lock back
			return b.appending("xy")(branch)
		}))
		if time.Sleep(time.Second); a.store.Prepared()+b.store.Prepared() != 0 {
			t.Error("one has prepared early")
		}
		w.must(tx.Commit(w.ctx))
		w.wantSettled("xy", a, b)
	})
}

func TestLastCallCanShareAnEarlierCallsBranch(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		a, b := w.node("a"), w.node("b")
		tx := a.begin()
		own, err := a.store.Join(w.ctx, tx)
		w.must(err)
		w.must(a.appending("xy")(own))
		w.must(b.hinted(tx, participantlib.NoHint, b.appending("x")))
		w.must(b.hinted(tx, last, b.appending("y")))
		w.must(a.Outcome(w.ctx, tx.ID())) // with no Commit
		w.must(tx.Commit(w.ctx))
		w.wantSettled("xy", a, b)
	})
}

func TestEarlyVoterInADeadlockIsWoundedThroughTheCluster(t *testing.T) {
	inModes(t, allModes, func(t *testing.T, w *world) {
		app, a, b := w.node(""), w.node("a"), w.node("b")
		older, younger := app.begin(), app.begin()
		w.must(a.hinted(older, doneHere, a.appending("o")))
		w.must(b.hinted(younger, doneHere, b.appending("y")))
		lost := make(chan error, 1)
		go func() {
			_ = a.hinted(younger, last, a.appending("y"))
			lost <- younger.Commit(w.ctx)
		}()
		began := time.Now()
		w.must(b.hinted(older, last, b.appending("o")))
		w.must(older.Commit(w.ctx))
		wantAbort(t, <-lost, participantlib.ReasonConflict)
		if took := time.Since(began); took > 200*time.Millisecond {
			t.Errorf("the deadlock lasted %v", took)
		}
		w.wantSettled("o", a, b)
	})
}

func TestEarlyVoterIsFreedWhenItsInitiatorDiesOrItsOwnProcessRestarts(t *testing.T) {
	for _, initiatorDies := range []bool{true, false} {
		inWorld(t, func(t *testing.T, w *world) {
			w.timeout = time.Minute
			app, a := w.node(""), w.node("a")
			w.must(a.hinted(app.begin(), doneHere, a.appending("x")))
			if initiatorDies {
				app.kill()
			} else {
				a.kill()
				a.start()
			}
			w.wantSettled("", a)
		})
	}
}

func TestTransactionWhoseBranchesAreAllLocalAndDoneEndsAtOnce(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		a := w.node("a")
		for _, end := range []func(*participantlib.Tx, context.Context) error{
			(*participantlib.Tx).Decline, (*participantlib.Tx).Commit,
		} {
			tx := a.begin()
			own, err := a.store.Join(w.ctx, tx)
			w.must(err)
			w.must(a.appending("x")(own))
			own.Done()
			began := time.Now()
			if w.must(end(tx, w.ctx)); time.Since(began) > 10*hop {
				t.Errorf("it took %v", time.Since(began))
			}
		}
		w.wantSettled("x", a)
	})
}

func TestTwoTriesOfAHintedCallNeverBothCommit(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		app, a := w.node(""), w.node("a")
		tx := app.begin()
		token := w.tokenWith(tx, doneHere)
		for _, key := range []string{"first", "second"} {
			receipt, err := a.serveHinted(token, func(b *kv.Branch) error { return b.Put(w.ctx, key, []byte("x")) })
			w.must(errors.Join(err, tx.AddReceipt(receipt)))
		}
		wantAbort(t, tx.Commit(w.ctx), participantlib.ReasonRefused)
		w.wantSettled("", a)
	})
}

func TestLastCalleeThatDiesBeforeItsVoteIsMissedSoon(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		w.timeout = time.Minute
		app, a, b := w.node(""), w.node("a"), w.node("b")
		tx := app.begin()
		w.must(a.hinted(tx, doneHere, a.appending("x")))
		w.must(b.hinted(tx, last, func(branch *kv.Branch) error {
			w.mute(b.addr, w.Addrs()...)
			return b.appending("x")(branch)
		}))
		b.kill()
		began := time.Now()
		wantAbort(t, tx.Commit(w.ctx), participantlib.ReasonProcessGone, participantlib.ReasonVoteMissing)
		if took := time.Since(began); took > 3*time.Second {
			t.Errorf("it took %v", took)
		}
		w.wantSettled("", a)
	})
}

func TestNothingPreparesOnAHintWhileTheClusterIsOutOfReach(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		a, b, c := w.node("a"), w.node("b"), w.node("c")
		tx := a.write("x", a)
		slow := func(n *node) func(*kv.Branch) error {
			return func(branch *kv.Branch) error {
				w.cut(a.addr, w.Addrs()...)
				w.cut(n.addr, w.Addrs()...)
				time.Sleep(3 * time.Second)
				return n.appending("x")(branch)
			}
		}
		w.must(b.hinted(tx, doneHere, slow(b)))
		w.must(c.hinted(tx, last, slow(c)))
		if err := tx.Commit(w.ctx); err == nil || a.store.Prepared()+b.store.Prepared()+c.store.Prepared() != 0 {
			t.Errorf("got %v, with some prepared", err)
		}
	})
}

func TestCommitWithoutWorkThatCameAfterLastIsNotReportedAsPlainSuccess(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		a, b := w.node("a"), w.node("b")
		err := a.Run(w.ctx, func(ctx context.Context, tx *participantlib.Tx) error {
			w.must(b.hinted(tx, last, b.appending("x")))
			_, _ = a.store.Join(ctx, tx)
			return nil
		})
		wantIs(t, err, participantlib.ErrUnknown)
		wantIs(t, err, participantlib.ErrAfterHint)
	})
}

func TestStoreIgnoresHintsForAWhileAfterSeveralDeadlocks(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		app, a := w.node(""), w.node("a")
		votesEarly := func() bool { // and is then wounded
			older, younger := app.begin(), app.begin()
			defer younger.Rollback()
			w.must(a.hinted(younger, doneHere, a.appending("y")))
			early := a.store.Prepared() == 1
			w.must(a.call(older, a.appending("o")))
			older.Rollback()
			time.Sleep(10 * hop)
			return early
		}
		for i, want := range []bool{true, true, true, false} {
			if votesEarly() != want {
				t.Errorf("transaction %d voted early: %v", i, !want)
			}
		}
		if time.Sleep(time.Second); !votesEarly() {
			t.Error("the store still ignores hints")
		}
	})
}
