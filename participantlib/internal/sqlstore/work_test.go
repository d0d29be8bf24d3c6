//go:build unix

package sqlstore_test

import (
	"context"
	"database/sql"
	"errors"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/optcommit/optcommit/internal/stores/sqlurl"
	"github.com/optcommit/optcommit/internal/test/dbserver"
	"github.com/optcommit/optcommit/internal/test/dbserver/dbtest"
	"github.com/optcommit/optcommit/participantlib"
)

func wantAbort(t testing.TB, err error, doing string) {
	t.Helper()
	if !errors.Is(err, participantlib.ErrAborted) {
		t.Fatalf("%s: got %v, want an abort", doing, err)
	}
}

func TestPlainReadSeesACommitAtOnceAndMarksAreCleared(t *testing.T) {
	onBoth(t, func(r *rig) {
		a := r.start()
		for i := range 50 {
			tx, b := a.begin()
			if err := b.QueryRow(r.ctx, "SELECT id FROM accounts WHERE id = 9").Scan(new(int)); !errors.Is(err, sql.ErrNoRows) {
				r.Fatalf("got %v, want ErrNoRows", err)
			}
			must(r, tx.Commit(r.ctx))
			r.expectTotal(i + 1)
		}
		eventually(r, "the marks are cleared", func() bool { return r.number("SELECT count(*) FROM optcommit_marks") == 0 })
	})
}

func TestIgnoredStatementErrorStillAborts(t *testing.T) {
	onBoth(t, func(r *rig) {
		a := r.start()
		for name, misuse := range map[string]func(sqlurl.Branch){
			"duplicate key": func(b sqlurl.Branch) { _, _ = b.Exec(r.ctx, "INSERT INTO accounts VALUES (2, 0)") },
			"ROLLBACK":      func(b sqlurl.Branch) { _, _ = b.Exec(r.ctx, "ROLLBACK") },
			"lock timeout in a query": func(b sqlurl.Branch) {
				blocker, err := r.admin.SQL.BeginTx(r.ctx, nil)
				must(r, err)
				defer func() { _ = blocker.Rollback() }()
				_, err = blocker.ExecContext(r.ctx, "UPDATE accounts SET balance = 5 WHERE id = 4")
				must(r, err)
				// The first row arrives, and the error only while the rest is discarded.
				_ = b.QueryRow(r.ctx, "SELECT id FROM accounts ORDER BY id FOR UPDATE").Scan(new(int))
			},
			"rows left open": func(b sqlurl.Branch) { b.QueryRow(r.ctx, "SELECT id FROM accounts") },
			"overlapping statements": func(b sqlurl.Branch) {
				row := b.QueryRow(r.ctx, "SELECT id FROM accounts")
				_, _ = b.Exec(r.ctx, "SELECT 1")
				_ = row.Scan(new(int))
			},
		} {
			tx, b := a.begin()
			misuse(b)
			wantAbort(r, tx.Commit(r.ctx), "commit after "+name)
			eventually(r, "the rows are free after "+name, r.unlocked)
			r.expectTotal(0)
		}
	})
}

func TestHandleIsDeadAfterCommit(t *testing.T) {
	onBoth(t, func(r *rig) {
		tx, b := r.start().begin()
		must(r, tx.Commit(r.ctx))
		if _, err := b.Exec(r.ctx, "UPDATE accounts SET balance = 7"); err == nil {
			r.Error("a statement ran after the commit")
		}
		if err := b.QueryRow(r.ctx, "SELECT 1").Scan(new(int)); err == nil {
			r.Error("a query ran after the commit")
		}
		r.expectTotal(1)
	})
}

func TestConnectionGoesBackToThePoolAsItCame(t *testing.T) {
	onBoth(t, func(r *rig) {
		a := r.connect().open(participant, 1, sqlurl.Options{})
		settings := func() (s string) {
			must(r, a.pool.SQL.QueryRowContext(r.ctx, r.pick(
				"SELECT current_setting('lock_timeout') || current_setting('idle_in_transaction_session_timeout')",
				"SELECT concat_ws(' ', @@innodb_lock_wait_timeout, @@lock_wait_timeout, @@wait_timeout, @@net_write_timeout, "+
					"@@net_read_timeout, @@idle_write_transaction_timeout, @@in_transaction, RELEASE_ALL_LOCKS())",
			)).Scan(&s))
			return s
		}
		before, total := settings(), 0
		for _, end := range []func(*participantlib.Tx, sqlurl.Branch){
			func(tx *participantlib.Tx, _ sqlurl.Branch) { must(r, tx.Commit(r.ctx)); total++ },
			func(tx *participantlib.Tx, _ sqlurl.Branch) { tx.Rollback() },
			func(_ *participantlib.Tx, b sqlurl.Branch) { _, _ = b.Exec(r.ctx, "nonsense") },
			func(tx *participantlib.Tx, b sqlurl.Branch) { b.QueryRow(r.ctx, "SELECT 1"); tx.Rollback() },
			func(*participantlib.Tx, sqlurl.Branch) { must(r, a.store.Close()) },
		} {
			end(a.begin())
			_, err := a.pool.SQL.ExecContext(r.ctx, "UPDATE accounts SET balance = balance + 10 WHERE id = 2")
			must(r, err)
			total += 10
			r.expectTotal(total)
			if after := settings(); after != before {
				r.Fatalf("the session's settings went from %q to %q", before, after)
			}
		}
	})
}

func (r *rig) awaitWaiters(n int) {
	r.Helper()
	eventually(r, "statements wait for a lock", func() bool {
		return n == r.number(r.pick(
			"SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'",
			"SELECT count(*) FROM information_schema.processlist WHERE db = DATABASE() AND info LIKE 'UPDATE accounts%'"))
	})
}

func TestRollbackEndsAStatementThatWaitsForALock(t *testing.T) {
	onBoth(t, func(r *rig) {
		a := r.connect().open(participant, 2, sqlurl.Options{LockTimeout: 5 * time.Minute})
		blocker, err := r.admin.SQL.BeginTx(r.ctx, nil)
		must(r, err)
		defer func() { _ = blocker.Rollback() }()
		_, err = blocker.ExecContext(r.ctx, "UPDATE accounts SET balance = 5 WHERE id = 2")
		must(r, err)

		tx, _ := a.begin()
		waiter := make(chan error, 1)
		go func() { waiter <- deposit(r.ctx, a.store, tx, "2") }()
		r.awaitWaiters(1)
		tx.Rollback()
		wantAbort(r, <-waiter, "the waiting statement")
		r.awaitWaiters(0)
		r.exec("UPDATE accounts SET balance = balance + 10 WHERE id = 1")
		r.expectTotal(10)
	})
}

// killSession ends the connection that a branch has pinned.
func (r *rig) killSession(b sqlurl.Branch) func() {
	var id string
	must(r, b.QueryRow(r.ctx, r.pick("SELECT pg_backend_pid()::text", "SELECT CONNECTION_ID()")).Scan(&id))
	return func() { r.exec(r.pick("SELECT pg_terminate_backend("+id+")", "KILL "+id)) }
}

func TestCommitOutlivesItsConnectionWithThePoolFullOfWaiters(t *testing.T) {
	onBoth(t, func(r *rig) {
		a := r.connect().open(participant, 2, sqlurl.Options{})
		tx, b := a.begin()
		kill := r.killSession(b)
		decide := a.holdInDoubt(tx)

		// One waiter takes the free connection, and one the killed one's place.
		var waiters sync.WaitGroup
		for range 2 {
			waiters.Go(func() {
				if _, err := a.pool.SQL.ExecContext(r.ctx, "UPDATE accounts SET balance = balance + 10 WHERE id = 1"); err != nil {
					r.Error(err)
				}
			})
		}
		r.awaitWaiters(1)
		kill()
		must(r, <-decide())
		waiters.Wait()
		r.expectTotal(21)
		must(r, a.WaitApplied(r.ctx, tx.ID()))
	})
}

func TestCommitOutlivesACrashOfTheDatabase(t *testing.T) {
	eachKind(t, func(t *testing.T, kind dbserver.Kind) {
		server := dbtest.Start(t, kind, nil)
		r := newRig(t, server.URL())
		a := r.start()
		tx, _ := a.begin()
		decide := a.holdInDoubt(tx)
		server.Crash()
		outcome := decide()
		must(t, r.connect().Outcome(r.ctx, tx.ID()))
		must(t, server.Restart(r.ctx))
		must(t, <-outcome)
		must(t, a.WaitApplied(r.ctx, tx.ID()))

		tx, _ = a.begin() // on a pool of dead connections
		must(t, tx.Commit(r.ctx))
		r.admin = newPool(t, r.url, 1)
		r.expectTotal(2)
	})
}

func TestDeadlockAcrossDatabasesIsRetried(t *testing.T) {
	t.Parallel()
	pg := newRig(t, dbtest.Database(t, dbserver.Postgres))
	my := rigOn(t, dbtest.Database(t, dbserver.MariaDB), pg.cluster)
	a := pg.start()
	stores := []sqlurl.Store{a.store, (&app{Client: a.Client, r: my}).open("other", 8, sqlurl.Options{}).store}

	var attempts atomic.Int32
	var holding, done sync.WaitGroup
	holding.Add(2)
	for i := range stores {
		meet := sync.OnceFunc(func() { holding.Done(); holding.Wait() })
		done.Go(func() {
			err := a.Run(pg.ctx, func(ctx context.Context, tx *participantlib.Tx) error {
				attempts.Add(1)
				err := deposit(ctx, stores[i], tx, "1")
				if meet(); err != nil {
					return err
				}
				return deposit(ctx, stores[1-i], tx, "1")
			})
			if err != nil {
				t.Error(err)
			}
		})
	}
	done.Wait()
	pg.expectTotal(2)
	my.expectTotal(2)
	if attempts.Load() < 3 {
		t.Fatal("there was no deadlock")
	}
}
