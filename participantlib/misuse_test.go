package participantlib_test

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/optcommit/optcommit/internal/core/txn"
	"github.com/optcommit/optcommit/participantlib"
)

// slowStore has nothing to keep, and takes a second to commit it.
type slowStore struct{}

func (slowStore) Label(_ context.Context, proposed string) (string, error) { return proposed, nil }

func (s slowStore) Begin(context.Context, *participantlib.Branch) (slowStore, error) { return s, nil }

func (slowStore) Prepared(context.Context) ([]participantlib.Prepared, error) { return nil, nil }

func (slowStore) Resolve(context.Context, participantlib.BranchID, bool) error { return nil }

func (slowStore) Durable(_ context.Context, ids []participantlib.BranchID) ([]participantlib.BranchID, error) {
	return ids, nil
}

func (slowStore) Prepare(context.Context) (participantlib.Vote, error) {
	return participantlib.Vote{}, nil
}

func (slowStore) Rollback(context.Context) error { return nil }

func (slowStore) Commit(context.Context) error {
	time.Sleep(time.Second)
	return nil
}

func TestSecondCommitReturnsOnceTheStoreHasApplied(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		app := w.node("")
		p, err := participantlib.Register[slowStore](w.ctx, app.Client, "a", slowStore{})
		w.must(err)
		tx := app.begin()
		_, err = p.Join(w.ctx, tx)
		w.must(err)
		short, cancel := context.WithTimeout(w.ctx, 500*time.Millisecond)
		defer cancel()
		w.must(tx.Commit(short))
		select {
		case err := <-w.commitAsync(tx):
			w.must(err)
		case <-time.After(time.Second):
			t.Error("the second Commit is still waiting")
		}
	})
}

func TestForgottenCommitStaysUnknownToItsHandle(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		w.timeout = time.Second
		a := w.node("a")
		reader, empty := a.begin(), a.begin()
		_, err := a.store.Join(w.ctx, reader)
		w.must(err)
		for _, member := range w.Addrs() {
			w.mute(member, a.addr)
		}
		first := w.commitAsync(empty)
		result := w.commitAsync(reader)
		w.must(w.node("").Outcome(w.ctx, reader.ID()))
		wantIs(t, <-result, participantlib.ErrUnknown)
		wantIs(t, <-first, participantlib.ErrUnknown)
		time.Sleep(w.retention)
		w.heal()
		time.Sleep(5 * time.Second)
		for _, err := range []error{reader.Decline(w.ctx), reader.Commit(w.ctx), empty.Commit(w.ctx)} {
			if !errors.Is(err, participantlib.ErrUnknown) || !errors.Is(err, participantlib.ErrForgotten) {
				t.Errorf("got %v, want unknown because forgotten", err)
			}
		}
	})
}

func TestRunWithholdsAnErrorWhoseReadsItCouldNotConfirm(t *testing.T) {
	errPoor := errors.New("insufficient funds")
	for name, spoil := range map[string]func(*participantlib.Tx, *node){
		"a parallel call was cancelled": func(tx *participantlib.Tx, _ *node) { _, _ = tx.Token() },
		"a parallel call failed": func(tx *participantlib.Tx, callee *node) {
			token, err := tx.Token()
			callee.w.must(err)
			guest, err := callee.Join(callee.w.ctx, token)
			callee.w.must(err)
			guest.Rollback()
			_ = tx.AddReceipt(guest.Receipt())
		},
	} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, func(t *testing.T, w *world) {
				app, a, b := w.node(""), w.node("a"), w.node("b")
				optCommitAlone(w, app, a, b, false)
				err := app.Run(w.ctx, func(_ context.Context, tx *participantlib.Tx) error {
					if value, err := a.read(tx); value != "x" {
						t.Errorf("read %q, %v: want the lent write", value, err)
					}
					spoil(tx, app)
					return errPoor
				})
				if errors.Is(err, errPoor) {
					t.Errorf("Run passed on %q, which rests on a lent write", err)
				}
				wantIs(t, err, participantlib.ErrAborted)
				wantText(t, err, errPoor.Error())
			})
		})
	}
}

func TestWorkAfterTheReceiptAbortsRatherThanBeingLeftOut(t *testing.T) {
	for name, joinFirst := range map[string]bool{"half of the work": true, "all of the work": false} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, func(t *testing.T, w *world) {
				app, a, b := w.node(""), w.node("a"), w.node("b")
				tx := app.write("x", a)
				token, err := tx.Token()
				w.must(err)
				guest, err := b.Join(w.ctx, token)
				w.must(err)
				late := func() error { _, err := b.store.Join(w.ctx, guest); return err }
				if joinFirst {
					branch, err := b.store.Join(w.ctx, guest)
					w.must(err)
					w.must(branch.Put(w.ctx, "debit", []byte("1")))
					late = func() error { return branch.Put(w.ctx, "credit", []byte("1")) }
				}
				receipt := guest.Receipt()
				wantIs(t, late(), participantlib.ErrClosed)
				w.must(tx.AddReceipt(receipt))
				wantAbort(t, tx.Commit(w.ctx), participantlib.ReasonRefused)
				w.wantSettled("", a, b)
			})
		})
	}
}

func TestAbortRequestCannotPassForConfirmedReads(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		a := w.node("a")
		tx := a.write("x", a)
		w.raw().send(&txn.Command{Op: txn.OpAbort, Txn: txn.ID(tx.ID()), Reason: txn.Declined})
		wantAbort(t, tx.Decline(w.ctx), participantlib.ReasonRefused)
	})
}

// confused is a store that names a lender of no cluster.
type confused struct{}

func (confused) Label(_ context.Context, proposed string) (string, error) { return proposed, nil }
func (confused) Begin(context.Context, *participantlib.Branch) (confused, error) {
	return confused{}, nil
}
func (confused) Prepared(context.Context) ([]participantlib.Prepared, error)  { return nil, nil }
func (confused) Resolve(context.Context, participantlib.BranchID, bool) error { return nil }
func (confused) Commit(context.Context) error                                 { return nil }
func (confused) Rollback(context.Context) error                               { return nil }
func (confused) Durable(_ context.Context, ids []participantlib.BranchID) ([]participantlib.BranchID, error) {
	return ids, nil
}

func (confused) Prepare(context.Context) (participantlib.Vote, error) {
	return participantlib.Vote{After: make([]participantlib.BranchID, 1)}, nil
}

func TestStoreThatVotesNonsenseHoldsUpNoOther(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		a := w.node("a")
		p, err := participantlib.Register[confused](w.ctx, a.Client, "confused", confused{})
		w.must(err)
		tx := a.begin()
		_, err = p.Join(w.ctx, tx)
		w.must(err)
		wantAbort(t, tx.Commit(w.ctx), participantlib.ReasonRefused)
		w.must(a.write("x", a).Commit(w.ctx))
	})
}
