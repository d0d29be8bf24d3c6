package participantlib_test

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/optcommit/optcommit/participantlib"
	"github.com/optcommit/optcommit/participantlib/kv"
)

func noWork(*kv.Branch) error { return nil }

func TestAbortThatOvertakesTheWorkOrThePrepareLeavesNoLock(t *testing.T) {
	inModes(t, allModes, func(t *testing.T, w *world) {
		app, a, b := w.node(""), w.node("a"), w.node("b")
		tx := app.write("x", a)
		token, err := tx.Token()
		w.must(err)
		tx.Rollback()
		time.Sleep(10 * hop)
		_, err = a.serve(token, a.appending("late"))
		wantAbort(t, err, participantlib.ReasonRequested)
		_, _ = b.serve(token, b.appending("late")) // b has not heard, and must find out
		w.wantSettled("", a, b)

		tx = app.write("x", a, b)
		token, err = tx.Token()
		w.must(err)
		guest, err := b.Join(w.ctx, token)
		w.must(err)
		receipt, err := a.serve(token, noWork)
		w.must(errors.Join(err, tx.AddReceipt(receipt)))
		guest.Rollback()
		time.Sleep(time.Millisecond)
		wantAbort(t, tx.Commit(w.ctx), participantlib.ReasonRequested)
		w.wantSettled("", a, b)
	})
}

func TestLastVoteAtTheDeadlineGivesOneOutcomeEverywhere(t *testing.T) {
	inModes(t, allModes, func(t *testing.T, w *world) {
		a, b := w.node("a"), w.node("b")
		w.timeout = 200 * time.Millisecond
		app := w.node("")
		want, aborts := "", 0
		for early := time.Duration(0); early <= 8*hop; early += 3 * time.Millisecond {
			time.Sleep(10 * hop) // so that the last one lends nothing
			tx := app.write("x", a, b)
			time.Sleep(w.timeout - early)
			err := tx.Commit(w.ctx)
			if err == nil {
				want += "x"
			} else {
				wantAbort(t, err, participantlib.ReasonDeadline)
				aborts++
			}
			for _, n := range []*node{a, b} {
				if heard := n.Outcome(w.ctx, tx.ID()); (heard == nil) != (err == nil) {
					t.Errorf("the initiator heard %v, and %s %v", err, n.name, heard)
				}
			}
		}
		if want == "" || aborts == 0 {
			t.Errorf("%d commits and %d aborts: the votes missed the deadline", len(want), aborts)
		}
		w.wantSettled(want, a, b)
	})
}

func TestCancellingAfterEveryYesVoteIsNeverAFalseAbort(t *testing.T) {
	inModes(t, allModes, func(t *testing.T, w *world) {
		app, a, b := w.node(""), w.node("a"), w.node("b")
		ctx, cancel := context.WithTimeout(w.ctx, 3*hop)
		defer cancel()
		err := app.write("x", a, b).Commit(ctx)
		unknown, ok := errors.AsType[*participantlib.UnknownError](err)
		if !ok || errors.Is(err, participantlib.ErrAborted) || !errors.Is(err, context.DeadlineExceeded) {
			t.Fatalf("got %v", err)
		}
		w.must(app.Outcome(w.ctx, unknown.ID))
		w.wantSettled("x", a, b)
	})
}

func TestAskingAgainAfterALostReplyGivesTheSameOutcome(t *testing.T) {
	inModes(t, allModes, func(t *testing.T, w *world) {
		app, a, b := w.node(""), w.node("a"), w.node("b")
		tx := app.write("x", a, b)
		for _, member := range w.Addrs() {
			w.mute(member, app.addr)
		}
		ctx, cancel := context.WithTimeout(w.ctx, 3*time.Second)
		defer cancel()
		wantIs(t, tx.Commit(ctx), participantlib.ErrUnknown)
		w.heal()
		w.must(errors.Join(tx.Commit(w.ctx), app.Outcome(w.ctx, tx.ID()), w.node("").WaitApplied(w.ctx, tx.ID())))
		w.wantSettled("x", a, b)
	})
}

func TestRestartBetweenTwoPiecesOfWorkAbortsTheWhole(t *testing.T) {
	inModes(t, allModes, func(t *testing.T, w *world) {
		app, a, b := w.node(""), w.node("a"), w.node("b")
		tx := app.write("1", a, b)
		a.kill()
		a.start()
		w.must(a.call(tx, a.appending("2")))
		wantAbort(t, tx.Commit(w.ctx), participantlib.ReasonProcessGone, participantlib.ReasonVoteMissing)
		w.wantSettled("", a, b)
	})
}

func TestAbortIsQuietWhenRepeatedOrAfterANoVote(t *testing.T) {
	inModes(t, allModes, func(t *testing.T, w *world) {
		app, a, b, raw := w.node(""), w.node("a"), w.node("b"), w.raw()
		holder, tx := app.write("h", b), app.write("x", a)
		token, err := tx.Token()
		w.must(err)
		guest, err := b.Join(w.ctx, token)
		w.must(err)
		branch, err := b.store.Join(w.ctx, guest)
		w.must(err)
		working := make(chan error, 1)
		go func() { working <- branch.Put(w.ctx, "k", nil) }() // still waiting for the lock at the prepare
		time.Sleep(hop)
		w.must(tx.AddReceipt(guest.Receipt()))
		wantAbort(t, tx.Commit(w.ctx), participantlib.ReasonRefused)
		wantIs(t, <-working, participantlib.ErrClosed)
		raw.abort(tx.ID())
		raw.abort(tx.ID())
		tx.Rollback()
		wantAbort(t, tx.Commit(w.ctx), participantlib.ReasonRefused)
		wantAbort(t, b.Outcome(w.ctx, tx.ID()), participantlib.ReasonRefused)
		w.must(holder.Commit(w.ctx))
		w.wantSettled("", a)
		w.wantSettled("h", b)
	})
}

func TestPreparedBranchThatReachesOnlyFollowersLearnsItsOutcome(t *testing.T) {
	inModes(t, allModes, func(t *testing.T, w *world) {
		a := w.node("a")
		_, leader, _ := w.roles()
		w.cut(a.addr, leader)
		w.must(a.write("x", a).Commit(w.ctx))
		w.wantSettled("x", a)
	})
}

func TestPreparedBranchesEndWithLeaderAndInitiatorLeftDead(t *testing.T) {
	inModes(t, allModes, func(t *testing.T, w *world) {
		app, a, b, c, d := w.node(""), w.node("a"), w.node("b"), w.node("c"), w.node("d")
		leader, addr, followers := w.roles()
		whole, half := app.write("x", a, b), app.write("x", c, d)
		w.cut(addr, followers...)
		w.mute(app.addr, followers...)
		w.mute(addr, d.addr) // d never hears the prepare, and no survivor the request
		results := []<-chan error{w.commitAsync(whole), w.commitAsync(half)}
		time.Sleep(2*hop + time.Millisecond)
		if n := a.store.Prepared() + b.store.Prepared() + c.store.Prepared(); n != 3 {
			t.Fatalf("%d branches are prepared", n)
		}
		w.Kill(leader)
		app.kill()
		for _, result := range results {
			wantIs(t, <-result, participantlib.ErrUnknown)
		}
		w.wantSettled("x", a, b)
		w.wantSettled("", c, d)
	})
}

func TestFailoverAloneAbortsNothing(t *testing.T) {
	inModes(t, allModes, func(t *testing.T, w *world) {
		app, a, b := w.node(""), w.node("a"), w.node("b")
		want := ""
		for into := time.Duration(0); into < 6*hop; into += hop {
			leader, result := w.Leader(), w.commitAsync(app.write("x", a, b))
			time.Sleep(into + time.Millisecond)
			w.Kill(leader)
			w.must(<-result)
			want += "x"
			w.Restart(leader)
			w.WaitReady()
			time.Sleep(3 * time.Second) // until the clients have found it again
		}
		w.wantSettled(want, a, b)
	})
}

func TestLocksOfAnInitiatorThatDiesBeforeCommitEndAtTheDeadline(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		w.timeout = 3 * time.Second
		app, a := w.node(""), w.node("a")
		app.write("x", a)
		app.kill()
		w.wantSettled("", a)
	})
}

func TestCommitWithNoClusterIsUnknownSoonAfterTheDeadline(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		w.timeout = time.Second
		a := w.node("a")
		tx, began := a.write("x", a), time.Now()
		w.cut(a.addr, w.Addrs()...)
		wantIs(t, tx.Commit(w.ctx), participantlib.ErrUnknown)
		if waited := time.Since(began); waited > 7*time.Second || a.store.Prepared() != 1 {
			t.Errorf("waited %v, with %d prepared: a branch that has voted must not decide alone", waited, a.store.Prepared())
		}
		w.heal()
		time.Sleep(2 * time.Second)
		w.wantSettled("", a)
	})
}
