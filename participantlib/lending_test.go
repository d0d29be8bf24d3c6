package participantlib_test

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/optcommit/optcommit/internal/test/testgate"
	"github.com/optcommit/optcommit/locks"
	"github.com/optcommit/optcommit/participantlib"
)

func TestLocksAreLentAfterTwoDelaysAndTheOutcomeComesAfterFour(t *testing.T) {
	inModes(t, allModes, func(t *testing.T, w *world) {
		app, a, b := w.node(""), w.node("a"), w.node("b")
		lender := app.write("x", a, b)
		var prepared time.Time // a write takes no virtual time, so this is the prepare's arrival
		a.onSync(func() {
			a.onSync(nil)
			prepared = time.Now()
		})
		asked := time.Now()
		decided := make(chan time.Time, 1)
		go func() {
			if err := lender.Commit(w.ctx); err != nil {
				t.Error(err)
			}
			decided <- time.Now()
		}()
		reader := app.begin()
		if value, err := a.read(reader); value != "x" || err != nil {
			t.Fatalf("read %q, %v", value, err)
		}
		granted, outcome := time.Now(), <-decided

		want := map[locks.Mode]time.Duration{
			locks.Off: 4 * hop, locks.Hold: 2 * hop, locks.Chain: 2 * hop, locks.Eager: 0,
		}[w.mode]
		if prepared.Sub(asked) != 2*hop || granted.Sub(prepared) != want || outcome.Sub(prepared) != 4*hop {
			t.Errorf("the prepare took %v; from then, the lock %v (want %v) and the outcome %v (want %v)",
				prepared.Sub(asked), granted.Sub(prepared), want, outcome.Sub(prepared), 4*hop)
		}
		w.must(reader.Commit(w.ctx))
	})
}

// optCommitAlone has a leader that is cut off from its followers opt-commit a
// write of "x" to a and b. b's vote reaches the followers only if shared.
func optCommitAlone(w *world, app, a, b *node, shared bool) (leader int, lender <-chan error) {
	leader, addr, followers := w.roles()
	tx := app.write("x", a, b)
	w.cut(addr, followers...)
	if !shared {
		w.cut(b.addr, followers...)
	}
	lender = w.commitAsync(tx)
	time.Sleep(4*hop + time.Millisecond)
	return leader, lender
}

func TestOptCommitLostWithLeaderAndVoterAbortsLenderAndBorrowers(t *testing.T) {
	inModes(t, lendingModes, func(t *testing.T, w *world) {
		app, a, b := w.node(""), w.node("a"), w.node("b")
		leader, lender := optCommitAlone(w, app, a, b, false)
		borrower := w.commitAsync(app.write("y", a))
		w.Kill(leader)
		b.kill()
		wantAbort(t, <-lender, participantlib.ReasonVoteMissing, participantlib.ReasonProcessGone)
		wantAbort(t, <-borrower, participantlib.ReasonLenderAborted, participantlib.ReasonVoteMissing)
		b.start()
		w.wantSettled("", a, b)
	})
}

func TestVoteThatReachedASurvivorOutlivesLeaderAndVoter(t *testing.T) {
	inModes(t, allModes, func(t *testing.T, w *world) {
		app, a, b := w.node(""), w.node("a"), w.node("b")
		leader, lender := optCommitAlone(w, app, a, b, true)
		w.Kill(leader)
		b.kill()
		w.must(app.write("y", a).Commit(w.ctx))
		w.must(<-lender)
		b.start()
		w.wantSettled("xy", a)
		w.wantSettled("x", b)
	})
}

func TestReadOnlyBorrowerAbortsWithItsLender(t *testing.T) {
	inModes(t, lendingModes, func(t *testing.T, w *world) {
		app, a, b := w.node(""), w.node("a"), w.node("b")
		leader, lender := optCommitAlone(w, app, a, b, false)
		reader := app.begin()
		if value, err := a.read(reader); value != "x" || err != nil {
			t.Fatalf("read %q, %v: nothing was lent", value, err)
		}
		result := w.commitAsync(reader)
		w.Kill(leader)
		b.kill()
		wantIs(t, <-lender, participantlib.ErrAborted)
		wantIs(t, <-result, participantlib.ErrAborted)
	})
}

func TestRunDoesNotPassOnAnErrorThatRestsOnALentRead(t *testing.T) {
	inModes(t, lendingModes, func(t *testing.T, w *world) {
		app, a, b := w.node(""), w.node("a"), w.node("b")
		leader, lender := optCommitAlone(w, app, a, b, false)
		errTaken, errFree := errors.New("taken"), errors.New("free")
		lent := 0
		err := app.Run(w.ctx, func(_ context.Context, tx *participantlib.Tx) error {
			value, err := a.read(tx)
			if value == "x" {
				lent++
				w.Kill(leader)
				b.kill()
				return errTaken
			}
			return errors.Join(err, a.call(tx, a.appending("never")), errFree)
		})
		if !errors.Is(err, errFree) || errors.Is(err, errTaken) || lent == 0 {
			t.Errorf("got %v after %d lent reads", err, lent)
		}
		wantIs(t, <-lender, participantlib.ErrAborted)
		w.wantSettled("", a)
	})
}

func TestRunCommitsThoughEveryAttemptMeetsADoomedLender(t *testing.T) {
	inModes(t, allModes, func(t *testing.T, w *world) {
		app, a := w.node(""), w.node("a")
		attempts, want := 0, 1
		if w.mode == locks.Eager {
			want = 2 // the others lend nothing before every vote is in
		}
		w.must(app.Run(w.ctx, func(_ context.Context, tx *participantlib.Tx) error {
			if attempts++; attempts > want {
				t.Fatalf("attempt %d, want %d in all", attempts, want)
			}
			lender := app.write("x", a)
			gate, err := testgate.Join(w.ctx, app.Client, lender)
			w.must(err)
			w.commitAsync(lender)
			time.Sleep(3 * hop) // it is prepared at a
			time.AfterFunc(10*hop, func() { gate.Vote(errors.New("no")) })
			return a.call(tx, a.appending("y"))
		}))
		if attempts != want {
			t.Errorf("%d attempts, want %d", attempts, want)
		}
		w.wantSettled("y", a)
	})
}

func TestCutOffLeaderThatGoesOnOptCommittingDoesNoHarm(t *testing.T) {
	inModes(t, allModes, func(t *testing.T, w *world) {
		app, a, b := w.node(""), w.node("a"), w.node("b")
		old, first := optCommitAlone(w, app, a, b, true)
		results := []<-chan error{first}
		for _, text := range []string{"1", "2", "3"} {
			results = append(results, w.commitAsync(app.write(text, a, b)))
		}
		for _, result := range results {
			w.must(<-result)
		}
		if w.Leader() == old {
			t.Error("the cut-off member still leads")
		}
		w.heal()
		w.wantSettled("x123", a, b)
	})
}

func TestWrongOptCommitOfALeaderThatLivesOnIsTakenBack(t *testing.T) {
	inModes(t, lendingModes, func(t *testing.T, w *world) {
		app, a, b := w.node(""), w.node("a"), w.node("b")
		_, lender := optCommitAlone(w, app, a, b, false)
		borrower := app.begin()
		if value, err := a.read(borrower); value != "x" || err != nil {
			t.Fatalf("read %q, %v: nothing was lent", value, err)
		}
		wantIs(t, borrower.Commit(w.ctx), participantlib.ErrAborted)
		wantAbort(t, <-lender, participantlib.ReasonVoteMissing, participantlib.ReasonProcessGone)
		w.heal() // the old leader still holds both yes votes
		w.wantSettled("", a, b)
	})
}

func TestChainOfPreparedBorrowersIsAppliedInOrderAfterACrash(t *testing.T) {
	inModes(t, []locks.Mode{locks.Chain, locks.Eager}, func(t *testing.T, w *world) {
		app, a := w.node(""), w.node("a")
		_, leader, followers := w.roles()
		w.cut(leader, followers...) // so nothing is confirmed before the crash
		var results []<-chan error
		for _, text := range []string{"1", "2", "3", "4"} {
			results = append(results, w.commitAsync(app.write(text, a)))
		}
		time.Sleep(8 * hop) // until the followers have the votes too
		if n := a.store.Prepared(); n != 4 {
			t.Fatalf("%d branches are prepared", n)
		}
		a.kill()
		for _, result := range results {
			w.must(<-result)
		}
		w.heal()
		a.start()
		w.wantSettled("1234", a)
	})
}

func TestBorrowerThatCrashesBeforeItsVoteAbortsWithItsLender(t *testing.T) {
	inModes(t, []locks.Mode{locks.Chain, locks.Eager}, func(t *testing.T, w *world) {
		app, a, b := w.node(""), w.node("a"), w.node("b")
		leader, lender := optCommitAlone(w, app, a, b, false)
		conn := a.conn
		a.onSync(func() { _ = conn.Close() })
		borrower := w.commitAsync(app.write("y", a))
		time.Sleep(3 * hop)
		if n := a.store.Prepared(); n != 2 {
			t.Fatalf("%d branches are prepared", n)
		}
		w.Kill(leader)
		a.kill()
		b.kill()
		a.start()
		wantIs(t, <-lender, participantlib.ErrAborted)
		wantIs(t, <-borrower, participantlib.ErrAborted)
		w.wantSettled("", a)
	})
}

func TestUnlistedBranchOfARetriedRequestLendsAndStoresNothing(t *testing.T) {
	inModes(t, allModes, func(t *testing.T, w *world) {
		app, a := w.node(""), w.node("a")
		tx := app.begin()
		token, err := tx.Token()
		w.must(err)
		_, err = a.serve(token, a.appending("lost")) // its response never arrives
		w.must(err)
		receipt, err := a.serve(token, noWork)
		w.must(errors.Join(err, tx.AddReceipt(receipt)))
		result, reader := w.commitAsync(tx), app.begin()
		if value, err := a.read(reader); value != "" || err != nil {
			t.Errorf("read %q, %v", value, err)
		}
		w.must(errors.Join(<-result, reader.Commit(w.ctx)))
		w.wantSettled("", a)

		// If the two tries want the same key, waiting would never end.
		tx = app.begin()
		token, err = tx.Token()
		w.must(err)
		_, err = a.serve(token, a.appending("x"))
		w.must(err)
		began := time.Now()
		if _, err := a.serve(token, a.appending("x")); !errors.Is(err, locks.ErrSameTransaction) || time.Since(began) > 0 {
			t.Errorf("got %v after %v", err, time.Since(began))
		}
		wantIs(t, tx.Commit(w.ctx), participantlib.ErrAborted)
		w.wantSettled("", a)
	})
}
