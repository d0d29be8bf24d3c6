package participantlib_test

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/optcommit/optcommit/participantlib"
)

func TestEmptyTransactionCommitsAndStaysCommitted(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		app := w.node("")
		tx := app.begin()
		w.must(errors.Join(tx.Commit(w.ctx), w.node("").WaitApplied(w.ctx, tx.ID())))
		_, err := tx.Token()
		wantIs(t, err, participantlib.ErrClosed)
	})
}

func TestCommitAbortsWhileAReceiptIsOut(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		app, a, b := w.node(""), w.node("a"), w.node("b")
		tx := app.write("x", a)
		token, err := tx.Token()
		w.must(err)
		receipt, err := b.serve(token, b.appending("x"))
		w.must(err)
		wantText(t, app.begin().AddReceipt(receipt), "does not answer a token")
		wantText(t, tx.AddReceipt(token[:len(token)-3]+"!"), "malformed")
		wantAbort(t, tx.Commit(w.ctx), participantlib.ReasonReceiptMissing)
		w.wantSettled("", a, b)
	})
}

func TestRunRetriesWhenALateCallFindsAConflict(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		app, a := w.node(""), w.node("a")
		older, attempts := app.begin(), 0
		time.Sleep(time.Millisecond)
		w.must(app.Run(w.ctx, func(_ context.Context, tx *participantlib.Tx) error {
			err := a.call(tx, a.appending("young"))
			if attempts++; attempts == 1 {
				w.must(errors.Join(a.call(older, a.appending("old ")), older.Commit(w.ctx)))
			}
			return errors.Join(err, a.call(tx, noWork))
		}))
		if attempts != 2 {
			t.Errorf("%d attempts", attempts)
		}
		w.wantSettled("old young", a)
	})
}

func TestRunRollsBackOnAPanicAndObserveSeesEachAttempt(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		var events []participantlib.Event
		config := w.ClientConfig()
		config.Observe = func(e participantlib.Event) { events = append(events, e) }
		app, a := w.ConnectWith(config), w.node("a")
		func() {
			defer func() { _ = recover() }()
			_ = app.Run(w.ctx, func(_ context.Context, tx *participantlib.Tx) error { panic(a.call(tx, a.appending("x"))) })
		}()
		w.wantSettled("", a)
		w.must(app.Run(w.ctx, func(_ context.Context, tx *participantlib.Tx) error { return a.call(tx, a.appending("y")) }))
		if len(events) != 2 || !errors.Is(events[0].Err, participantlib.ErrAborted) ||
			events[1].Err != nil || events[1].Branches != 1 || events[1].Deciding != 6*hop {
			t.Errorf("observed %+v", events)
		}
	})
}

func TestCommitOnAClosedClientAbortsAndSaysWhy(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		app, a := w.node(""), w.node("a")
		tx := app.write("x", a)
		w.must(app.Close())
		err := tx.Commit(w.ctx)
		wantAbort(t, err, participantlib.ReasonRequested)
		wantIs(t, err, participantlib.ErrClosed)
	})
}
