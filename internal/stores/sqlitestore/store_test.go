package sqlitestore

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ncruces/go-sqlite3"

	"github.com/optcommit/optcommit/locks"
)

const endless = "WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n) SELECT count(*) FROM n"

// start runs f until it ends or blocks. It needs a synctest bubble.
func start(f func() error) <-chan error {
	done := make(chan error, 1)
	go func() { done <- f() }()
	synctest.Wait()
	return done
}

func (r *rig) startIn(b *Branch, query string) <-chan error {
	return start(func() error {
		_, err := r.try(b, query)
		return err
	})
}

func (r *rig) expectWaiting(done <-chan error, want bool, what string) {
	r.Helper()
	if synctest.Wait(); (len(done) == 0) != want {
		r.Fatalf("%s: waiting is %v, want %v", what, !want, want)
	}
}

func TestEachModeLendsAtItsOwnTime(t *testing.T) {
	for _, mode := range []locks.Mode{locks.Off, locks.Hold, locks.Chain, locks.Eager} {
		synctest.Test(t, func(t *testing.T) {
			r := newRigWith(t, Options{Mode: mode}, pairs)
			lender, borrower := r.work("UPDATE t SET v = 1"), r.begin()
			working := r.startIn(borrower, "UPDATE t SET v = v + 1")
			r.expectWaiting(working, true, mode.String()+" before prepare")
			r.prepare(lender)
			r.expectWaiting(working, mode != locks.Eager, mode.String()+" after prepare")
			lender.Lend()
			r.expectWaiting(working, mode == locks.Off, mode.String()+" after opt-commit")
			if mode == locks.Off {
				r.check(lender.Commit())
			}
			r.check(<-working)
			var vote Vote
			voting := start(func() (err error) {
				vote, err = borrower.Prepare(t.Context(), false)
				return err
			})
			r.expectWaiting(voting, mode == locks.Hold, mode.String()+" voting")
			r.check(errors.Join(lender.Commit(), <-voting, borrower.Commit()))
			if named := slices.Equal(vote.After, []string{lender.id}); named != (mode == locks.Chain || mode == locks.Eager) {
				t.Errorf("%v: the vote names %v", mode, vote.After)
			}
			r.expect("SELECT sum(v) FROM t", "[[6]]")
		})
	}
}

func TestWoundedBranchIsRolledBackBeforeTheOlderOneWorks(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, pairs)
		older, younger := r.begin(), r.work("DELETE FROM t")
		working := r.startIn(older, "UPDATE t SET v = 1")
		time.Sleep(time.Second)
		if _, err := r.try(younger, "SELECT 1"); !errors.Is(err, locks.ErrWounded) {
			t.Fatal(err)
		}
		r.check(errors.Join(younger.Rollback(), <-working))
		r.prepare(older)
		r.check(older.Commit())
		r.expect("SELECT sum(v) FROM t", "[[3]]")
	})
}

func TestRunningStatementIsEnded(t *testing.T) {
	r := newRig(t, pairs)
	before := r.dump()
	lender := r.lent("DELETE FROM t")
	for _, victim := range []string{"itself", "its lender"} {
		b, done := r.work("SELECT 1"), make(chan error)
		go func() {
			_, err := r.try(b, endless)
			done <- err
		}()
		for r.writing.TryLock() { // until the statement runs
			r.writing.Unlock()
			time.Sleep(time.Millisecond)
		}
		if victim != "itself" {
			r.check(lender.Rollback())
		}
		if r.check(b.Rollback()); <-done == nil {
			t.Fatalf("the statement survived the rollback of %s", victim)
		}
	}
	r.expectIntact(before)
}

func TestErrorThatALentRowCausedIsARetry(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, pairs)
		lender, b := r.lent("INSERT INTO t VALUES (4, 'd')"), r.begin()
		done := r.startIn(b, "INSERT OR ROLLBACK INTO t VALUES (4, 'e')")
		r.check(lender.Rollback())
		if err := <-done; !errors.Is(err, locks.ErrLenderAborted) || errors.Is(err, sqlite3.CONSTRAINT) {
			t.Fatal(err)
		}
	})
}

func TestReadersAndDryRunsStoreNothing(t *testing.T) {
	r := newRig(t, pairs)
	lender := r.lent("DELETE FROM t WHERE k = 1")
	before, syncs := r.dump(), r.disk.Syncs()
	for query, dryRun := range map[string]bool{"SELECT * FROM t": false, "DELETE FROM t": true} {
		b := r.work(query)
		vote, err := b.Prepare(t.Context(), dryRun)
		if r.check(err); vote.Wrote || !slices.Equal(vote.After, []string{lender.id}) || !b.Borrowed() {
			t.Errorf("%s: %+v", query, vote)
		}
		if r.dump() != before || r.disk.Syncs() != syncs {
			t.Errorf("%s was stored", query)
		}
		r.check(b.Rollback())
	}
}

func TestPowerCutKeepsVotesAndDurableCommits(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, pairs)
		first, second := r.lent("UPDATE t SET v = 1"), r.lent("UPDATE t SET v = 2")
		durable := func(want ...string) {
			t.Helper()
			got, err := r.Durable(t.Context(), []string{first.id, second.id})
			if r.check(err); !slices.Equal(got, want) {
				t.Fatalf("durable are %v, want %v", got, want)
			}
		}
		r.crash()
		waiter := r.begin()
		working := r.startIn(waiter, "SELECT 1")
		r.check(r.Resolve(second.id, true))
		durable()
		r.expectWaiting(working, true, "a branch behind recovered ones")
		r.check(errors.Join(r.Resolve(first.id, true), <-working))
		durable() // the open branch is in the way
		done := start(func() error { return r.Flush(t.Context()) })
		r.check(errors.Join(waiter.Rollback(), <-done))
		r.expect("SELECT count(*) FROM "+recordsTable, "[[0]]")
		durable(first.id, second.id)

		third := r.lent("UPDATE t SET v = 3")
		r.check(third.Commit())
		_, err := r.Durable(t.Context(), []string{third.id})
		r.check(err)
		if r.crash(); len(r.Recovered()) > 0 {
			t.Fatalf("%v came back after it was called durable", r.Recovered())
		}
		r.expect("SELECT sum(v) FROM t", "[[9]]")
	})
}

func TestFailedSyncStopsTheStore(t *testing.T) {
	r := newRig(t, pairs)
	b := r.work("DELETE FROM t")
	r.disk.Cut()
	if _, err := b.Prepare(t.Context(), false); err == nil || r.Err() == nil {
		t.Fatalf("prepare: %v; the store: %v", err, r.Err())
	}
}

func TestWaitersShareTheNextSync(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		syncs := 0
		s := syncer{sync: func() error {
			syncs++
			time.Sleep(time.Second)
			return nil
		}}
		var wg sync.WaitGroup
		for range 5 {
			s.noteWrite()
			wg.Go(func() { _ = s.flush() })
			synctest.Wait()
		}
		if wg.Wait(); syncs != 2 {
			t.Errorf("%d syncs, want one for the first write and one for the rest", syncs)
		}
	})
}

func TestSessionReadsOnlyConfirmedRows(t *testing.T) {
	for _, inTx := range []bool{false, true} {
		synctest.Test(t, func(t *testing.T) {
			r := newRig(t, pairs)
			first, second := r.lent("UPDATE t SET v = 1"), r.lent("UPDATE t SET v = 2")
			var result *Result
			done := start(func() (err error) {
				if inTx {
					err = r.session.Begin(t.Context(), true)
				}
				if err == nil {
					result, err = r.session.Run(t.Context(), Statement{Query: "SELECT sum(v) FROM t; -- all", WantRows: true})
				}
				return err
			})
			r.expectWaiting(done, true, "a read of two unconfirmed branches")
			r.check(second.Rollback())
			r.expectWaiting(done, true, "a read of one")
			r.lent("UPDATE t SET v = 3") // after the read began, so it need not wait for this
			r.check(first.Commit())
			if r.check(<-done); fmt.Sprint(result.Rows) != "[[3]]" {
				t.Errorf("it read %v", result.Rows)
			}
		})
	}
}

func TestReadOfAnUndoneRecordIsNotConfirmedByALaterOne(t *testing.T) {
	k := stack{undos: &undoing{}}
	k.push(1, "undone")
	mark := k.mark()
	k.undone(1)
	k.push(2, "committed")
	k.confirm(2)
	if confirmed, err := k.awaitFate(t.Context(), 1, mark); confirmed || err != nil {
		t.Fatal(confirmed, err)
	}
}

func TestMigrationWaitsUntilNothingCanBeUndone(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, pairs)
		kept, aborted := r.lent("DELETE FROM t WHERE k = 1"), r.lent("DELETE FROM t")
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		if err := r.session.Begin(ctx, false); !errors.Is(err, context.DeadlineExceeded) {
			t.Fatal(err)
		}
		begun := start(func() error { return r.session.Begin(t.Context(), false) })
		r.check(aborted.Rollback())
		r.expectWaiting(begun, true, "a migration behind a prepared branch")
		r.check(errors.Join(kept.Commit(), <-begun))
		r.expect("SELECT count(*) FROM "+recordsTable, "[[0]]")
		r.outside("ALTER TABLE t ADD COLUMN w DEFAULT 5; ALTER TABLE t DROP COLUMN v")

		older, err := r.Begin("older", locks.Txn{ID: "older"}, nil)
		r.check(err)
		working := r.startIn(older, "UPDATE t SET w = 6")
		time.Sleep(time.Second)
		r.expectWaiting(working, true, "an older branch behind a migration")
		r.check(errors.Join(r.session.End(true), <-working))
		r.prepare(older)
		r.check(older.Rollback())
		r.crash()
		r.check(r.Resolve("older", false))
		r.expect("SELECT * FROM t", "[[2 5] [3 5]]")
	})
}

func TestSessionMaintainsTheFileButSparesTheStore(t *testing.T) {
	r := newRig(t, pairs)
	r.outside("VACUUM; ANALYZE; PRAGMA user_version = 3; PRAGMA wal_checkpoint(TRUNCATE); PRAGMA journal_mode = WAL")
	r.outside("CREATE TEMP TRIGGER guard BEFORE DELETE ON t BEGIN SELECT RAISE(ABORT, 'no'); END")
	for _, query := range []string{
		"DROP TABLE optcommit_records", "ALTER TABLE optcommit_store RENAME TO x", "DELETE FROM optcommit_store",
		"CREATE TRIGGER x AFTER INSERT ON optcommit_records BEGIN SELECT 1; END",
		"PRAGMA journal_mode = DELETE", "PRAGMA locking_mode = EXCLUSIVE",
	} {
		if _, err := r.session.Run(t.Context(), Statement{Query: query}); !errors.Is(err, ErrRefused) {
			t.Errorf("%s: %v", query, err)
		}
	}
	r.check(r.session.Begin(t.Context(), true))
	if _, err := r.session.Run(t.Context(), Statement{Query: "UPDATE t SET v = 1"}); !errors.Is(err, ErrRefused) {
		t.Errorf("a write in a read-only transaction: %v", err)
	}
	r.check(r.session.End(true))
	before := r.dump()
	r.check(r.lent("DELETE FROM t WHERE k = 1", "INSERT INTO t VALUES (9, 9)").Rollback())
	r.expectIntact(before)
}
