//go:build unix

package sqlstore_test

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/optcommit/optcommit/internal/test/dbserver"
	"github.com/optcommit/optcommit/internal/test/dbserver/dbtest"
	"github.com/optcommit/optcommit/participantlib"
)

// readLocks lock accounts 2 and 3 without changing them.
func (r *rig) readLocks() []string {
	return []string{
		"SELECT id FROM accounts WHERE id = 2 FOR UPDATE",
		"SELECT id FROM accounts WHERE id = 3 " + r.pick("FOR SHARE", "LOCK IN SHARE MODE"),
	}
}

// lockedAccounts returns the numbers of the accounts that a writer would wait for.
func (r *rig) lockedAccounts() (ids string) {
	for _, id := range []string{"1", "2", "3", "4"} {
		_, err := r.admin.SQL.ExecContext(r.ctx, "SELECT id FROM accounts WHERE id = "+id+" FOR UPDATE NOWAIT")
		if code(err) == r.pick("55P03", "1205") {
			ids += id
		} else {
			must(r, err)
		}
	}
	return ids
}

// hinted runs statements in a call that has a hint, and that succeeds.
func (a *app) hinted(tx *participantlib.Tx, hint participantlib.Hint, statements ...string) {
	a.r.Helper()
	token, err := tx.TokenWith(hint)
	must(a.r, err)
	guest, err := a.JoinWith(a.r.ctx, token, participantlib.JoinOptions{})
	must(a.r, err)
	must(a.r, a.run(a.r.ctx, guest, statements...))
	must(a.r, tx.AddReceipt(guest.SuccessReceipt()))
}

// earlyTime is long enough for a branch to prepare early, if it is going to.
const earlyTime = 500 * time.Millisecond

// This is why only PostgreSQL prepares early.
func TestWhichLocksAPreparedBranchKeepsAcrossACrash(t *testing.T) {
	eachKind(t, func(t *testing.T, kind dbserver.Kind) {
		server := dbtest.Start(t, kind, nil)
		r := newRig(t, server.URL())
		a := r.start()
		tx, b := a.begin()
		must(t, a.run(r.ctx, tx, r.readLocks()...))
		b.Done()
		if kind == dbserver.Postgres {
			r.awaitPrepared(tx.ID())
		} else {
			time.Sleep(earlyTime)
			if r.prepared(tx.ID()) != "" {
				t.Fatal("the branch has prepared early")
			}
		}
		if got := r.lockedAccounts(); got != "123" {
			t.Errorf("after Done, accounts %q are locked", got)
		}
		decide := a.holdInDoubt(tx)
		t.Logf("once prepared, accounts %q are locked", r.lockedAccounts())

		server.Crash()
		must(t, server.Restart(r.ctx))
		r.moveTo(server)
		if got, want := r.lockedAccounts(), r.pick("123", "1"); got != want {
			t.Errorf("after the crash, accounts %q are locked, want %q", got, want)
		}
		must(t, <-decide())
		must(t, a.WaitApplied(r.ctx, tx.ID()))
		r.expectTotal(1)
	})
}

func TestHintsInCallsToADatabase(t *testing.T) {
	onBoth(t, func(r *rig) {
		a, caller := r.start(), r.connect()
		begin := func(hint participantlib.Hint) *participantlib.Tx {
			tx, err := caller.Begin(r.ctx)
			must(r, err)
			a.hinted(tx, hint, payOne)
			if hint == participantlib.DoneHere && r.admin.Postgres != nil {
				r.awaitPrepared(tx.ID())
			}
			return tx
		}

		begin(participantlib.DoneHere).Rollback()
		eventually(r, "the rows are free", r.unlocked)
		r.expectTotal(0)

		tx := begin(participantlib.DoneHere)
		must(r, tx.Commit(r.ctx))
		must(r, caller.WaitApplied(r.ctx, tx.ID()))
		r.expectTotal(1)

		tx = begin(participantlib.Last)
		must(r, caller.WaitApplied(r.ctx, tx.ID())) // before Commit
		must(r, tx.Commit(r.ctx))
		r.expectTotal(2)
	})
}

func TestStatementAfterDoneIsRefused(t *testing.T) {
	onBoth(t, func(r *rig) {
		tx, b := r.start().begin()
		b.Done()
		if _, err := b.Exec(r.ctx, payOne); !errors.Is(err, participantlib.ErrAfterHint) {
			r.Errorf("got %v, want ErrAfterHint", err)
		}
		wantAbort(r, tx.Commit(r.ctx), "commit without the statement")
		eventually(r, "the rows are free", r.unlocked)
		r.expectTotal(0)
	})
}

// At the end of the transaction, the branch must check that it still has its locks.
func TestReadOnlyBranchDoesNotVoteEarly(t *testing.T) {
	t.Parallel()
	r := newRig(t, dbtest.Database(t, dbserver.Postgres))
	a := r.start()
	for _, last := range []string{"SELECT * FROM accounts", "LOCK accounts IN ACCESS SHARE MODE"} {
		tx, err := a.Begin(r.ctx)
		must(t, err)
		must(t, a.run(r.ctx, tx, "SET TRANSACTION READ ONLY", last))
		b, err := a.store.Join(r.ctx, tx)
		must(t, err)
		b.Done()
		time.Sleep(earlyTime)
		r.exec(`SELECT pg_terminate_backend(pid, 10000) FROM pg_stat_activity
			WHERE datname = current_database() AND state = 'idle in transaction'`)
		ctx, cancel := context.WithTimeout(r.ctx, 30*time.Second)
		err = tx.Commit(ctx)
		cancel()
		if abort, ok := errors.AsType[*participantlib.AbortError](err); !ok || abort.Reason != participantlib.ReasonRefused {
			t.Fatalf("%s, and then the session was lost: got %v, want a no vote", last, err)
		}
	}
}

func TestTransactionCommitsWhenItsOnlyBranchIsDone(t *testing.T) {
	onBoth(t, func(r *rig) {
		tx, b := r.start().begin()
		b.Done()
		if r.admin.Postgres != nil {
			r.awaitPrepared(tx.ID())
		}
		ctx, cancel := context.WithTimeout(r.ctx, 30*time.Second)
		defer cancel()
		must(r, tx.Commit(ctx))
		r.expectTotal(1)
	})
}
