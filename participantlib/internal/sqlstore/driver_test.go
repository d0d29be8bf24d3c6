//go:build unix

package sqlstore_test

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"reflect"
	"strings"
	"testing"

	mysqldriver "github.com/go-sql-driver/mysql"
	"github.com/jackc/pgx/v5/pgconn"
	"golang.org/x/sync/errgroup"

	"github.com/optcommit/optcommit/internal/stores/sqlurl"
	"github.com/optcommit/optcommit/participantlib"
	"github.com/optcommit/optcommit/participantlib/mysql"
	"github.com/optcommit/optcommit/participantlib/postgres"
)

const (
	addOne    = "UPDATE accounts SET balance = balance + 1 WHERE id = 1"
	addTen    = "UPDATE accounts SET balance = balance + 10 WHERE id = 2"
	duplicate = "INSERT INTO accounts VALUES (1, 0)"
)

type (
	postgresStore interface {
		DB(postgres.DBOptions) *sql.DB
	}
	mysqlStore interface{ DB(mysql.DBOptions) *sql.DB }
)

func dbOf(store sqlurl.Store, strict bool) *sql.DB {
	if s, ok := store.(postgresStore); ok {
		return s.DB(postgres.DBOptions{Strict: strict})
	}
	return store.(mysqlStore).DB(mysql.DBOptions{Strict: strict})
}

func (a *app) db(strict bool) *sql.DB {
	db := dbOf(a.store, strict)
	a.r.Cleanup(func() { db.Close() })
	return db
}

// routed is an application that uses only database/sql.
type routed struct {
	*rig
	app *app
	db  *sql.DB
}

// onRouted runs cases in turn, each on empty accounts. The pool has one connection,
// so a case hangs if it needs a second, or if the last one has not given it back.
func onRouted(t *testing.T, cases ...routedCase) {
	onBoth(t, func(r *rig) {
		a := r.connect().open(participant, 1, sqlurl.Options{})
		db := a.db(false)
		for _, c := range cases {
			r.Run(c.name, func(t *testing.T) {
				sub := *r
				sub.T = t
				sub.exec("UPDATE accounts SET balance = 0")
				c.test(routed{&sub, a, db})
				must(t, db.PingContext(r.ctx))
				sub.expectTotal(c.total)
			})
		}
	})
}

type routedCase struct {
	name  string
	total int // in the accounts afterwards
	test  func(r routed)
}

func (r routed) begin() (context.Context, *participantlib.Tx) {
	r.Helper()
	tx, err := r.app.Begin(r.ctx)
	must(r, err)
	r.Cleanup(tx.Rollback)
	return participantlib.NewContext(r.ctx, tx), tx
}

func (r routed) nest(ctx context.Context) *sql.Tx {
	r.Helper()
	nested, err := r.db.BeginTx(ctx, nil)
	must(r, err)
	r.Cleanup(func() { _ = nested.Rollback() })
	return nested
}

func (r routed) ok(_ sql.Result, err error) { r.Helper(); must(r, err) }

func errorOf(_ any, err error) error { return err }

func (r routed) refused(err error, because string) {
	r.Helper()
	if err == nil || !strings.Contains(err.Error(), because) {
		r.Fatalf("got %v, want an error with %q", err, because)
	}
}

func (r routed) aborts(tx *participantlib.Tx, because string) {
	r.Helper()
	err := tx.Commit(r.ctx)
	wantAbort(r, err, "Commit")
	r.refused(err, because)
}

func (r routed) wantDriversError(err error) {
	r.Helper()
	switch err.(type) { //nolint:errorlint // as libraries do
	case *pgconn.PgError, *mysqldriver.MySQLError:
	default:
		r.Fatalf("got %T (%v), want the driver's error", err, err)
	}
}

func TestDBRoutesStatementsByTheirContext(t *testing.T) {
	onRouted(t,
		routedCase{"OneOutsideCommitsAloneAndOneInsideDoesNot", 1, func(r routed) {
			r.ok(r.db.ExecContext(r.ctx, addOne))
			ctx, tx := r.begin()
			r.ok(r.db.ExecContext(ctx, addTen))
			must(r, r.db.PingContext(ctx))
			var seen int
			must(r, r.db.QueryRowContext(ctx, "SELECT sum(balance) FROM accounts").Scan(&seen))
			if tx.Rollback(); seen != 11 {
				r.Fatalf("the branch saw %d", seen)
			}
		}},
		routedCase{"PreparedStatementFollowsEachCall", 3, func(r routed) {
			ctx, tx := r.begin()
			stmt, err := r.db.PrepareContext(ctx, r.admin.Rebind("UPDATE accounts SET balance = balance + ? WHERE id = 1"))
			must(r, err)
			defer stmt.Close()
			r.ok(stmt.ExecContext(ctx, 100))
			tx.Rollback()
			r.ok(stmt.ExecContext(r.ctx, 1))
			ctx, tx = r.begin()
			r.ok(stmt.ExecContext(ctx, 2))
			nested := r.nest(ctx)
			r.ok(nested.Stmt(stmt).Exec(1000)) // with no context
			must(r, nested.Rollback())
			must(r, tx.Commit(ctx))
		}},
		routedCase{"LateStatementsAreRefused", 1, func(r routed) {
			for _, commit := range []bool{true, false} {
				ctx, tx := r.begin()
				r.ok(r.db.ExecContext(ctx, addOne))
				if commit {
					must(r, tx.Commit(ctx))
				}
				tx.Rollback()
				for _, err := range []error{
					errorOf(r.db.ExecContext(ctx, addTen)), r.db.QueryRowContext(ctx, addTen).Err(), errorOf(r.db.BeginTx(ctx, nil)),
				} {
					if !errors.Is(err, participantlib.ErrClosed) && !errors.Is(err, participantlib.ErrAborted) {
						r.Fatalf("a late statement gave %v", err)
					}
				}
			}
		}},
		routedCase{"StatementAfterDoneAborts", 0, func(r routed) {
			ctx, tx := r.begin()
			r.ok(r.db.ExecContext(ctx, addOne))
			b, err := r.app.store.Join(ctx, tx)
			must(r, err)
			b.Done()
			if _, err := r.db.ExecContext(ctx, addTen); !errors.Is(err, participantlib.ErrAfterHint) {
				r.Fatalf("got %v", err)
			}
			wantAbort(r, tx.Commit(ctx), "Commit")
		}},
		routedCase{"CallsShareTheBranchUntilTheirReceipts", 0, func(r routed) {
			ctx, tx := r.begin()
			var first context.Context
			must(r, r.app.serve(ctx, tx, func(guest *participantlib.Tx) {
				first = participantlib.NewContext(r.ctx, guest)
				r.ok(r.db.ExecContext(first, addOne))
			}))
			_ = r.app.serve(ctx, tx, func(guest *participantlib.Tx) {
				second, seen := participantlib.NewContext(r.ctx, guest), 0
				if must(r, r.db.QueryRowContext(second, "SELECT sum(balance) FROM accounts").Scan(&seen)); seen != 1 {
					r.Fatalf("the second call saw %d", seen)
				}
				r.refused(errorOf(r.db.ExecContext(first, addTen)), "closed")
			})
			wantAbort(r, tx.Commit(ctx), "Commit")
		}},
		routedCase{"IgnoredErrorAborts", 0, func(r routed) {
			ctx, tx := r.begin()
			r.ok(r.db.ExecContext(ctx, addOne))
			r.wantDriversError(errorOf(r.db.ExecContext(ctx, duplicate)))
			wantAbort(r, errorOf(r.db.ExecContext(ctx, addTen)), "the next statement")
			wantAbort(r, tx.Commit(ctx), "Commit")
		}},
		routedCase{"CommitInTheTextAborts", 0, func(r routed) {
			ctx, tx := r.begin()
			r.ok(r.db.ExecContext(ctx, addOne))
			r.refused(r.db.QueryRowContext(ctx, "COMMIT").Err(), r.pick("must not end", "XAER_RMFAIL"))
			wantAbort(r, tx.Commit(ctx), "Commit")
		}},
		routedCase{"LostConnectionIsNotRetried", 0, func(r routed) {
			ctx, tx := r.begin()
			r.ok(r.db.ExecContext(ctx, addOne))
			var id int
			must(r, r.db.QueryRowContext(ctx, r.pick("SELECT pg_backend_pid()", "SELECT CONNECTION_ID()")).Scan(&id))
			nested := r.nest(ctx)
			r.exec(fmt.Sprintf(r.pick("SELECT pg_terminate_backend(%d)", "KILL %d"), id))
			eventually(r, "the session is gone", r.unlocked)
			for _, err := range []error{errorOf(nested.ExecContext(ctx, addTen)), errorOf(r.db.ExecContext(ctx, addTen))} {
				if err == nil || errors.Is(err, driver.ErrBadConn) {
					r.Fatalf("got %v", err)
				}
			}
			_ = nested.Rollback()
			wantAbort(r, tx.Commit(ctx), "Commit")
		}},
		routedCase{"ConcurrentStatementsWaitForEachOther", 16, func(r routed) {
			ctx, tx := r.begin()
			var group errgroup.Group
			for i := range 16 {
				group.Go(func() error {
					if i%2 == 0 {
						return errorOf(r.db.ExecContext(ctx, addOne))
					}
					nested, err := r.db.BeginTx(ctx, nil)
					if err != nil {
						return err
					}
					return errors.Join(errorOf(nested.ExecContext(ctx, addOne)), nested.Commit())
				})
			}
			must(r, group.Wait())
			must(r, tx.Commit(ctx))
		}},
		routedCase{"ConnKeepsItsSessionAndItsTransactions", 1, func(r routed) {
			conn, err := r.db.Conn(r.ctx)
			must(r, err)
			defer conn.Close()
			for _, end := range []func(*sql.Tx) error{(*sql.Tx).Commit, (*sql.Tx).Rollback} {
				local, err := conn.BeginTx(r.ctx, nil)
				must(r, err)
				r.ok(local.ExecContext(r.ctx, addOne))
				must(r, end(local))
			}
			if used := r.app.pool.SQL.Stats().InUse; used != 1 && r.app.pool.Postgres == nil ||
				r.app.pool.Postgres != nil && r.app.pool.Postgres.Stat().AcquiredConns() != 1 {
				r.Fatal("the sql.Conn has given its session back")
			}
		}},
		routedCase{"StrictRefusesWritesOutside", 1, func(r routed) {
			db := r.app.db(true)
			defer db.Close()
			const strict = "context has no transaction"
			r.refused(errorOf(db.ExecContext(r.ctx, addTen)), strict)
			r.refused(db.QueryRowContext(r.ctx, "INSERT INTO accounts VALUES (9, 9) RETURNING id").Err(), strict)
			local, err := db.BeginTx(r.ctx, nil)
			must(r, err)
			r.refused(errorOf(local.ExecContext(r.ctx, addTen)), strict)
			must(r, local.QueryRowContext(r.ctx, "SELECT count(*) FROM accounts").Scan(new(int)))
			must(r, local.Commit())
			ctx, tx := r.begin()
			r.ok(db.ExecContext(ctx, addOne))
			must(r, tx.Commit(ctx))
		}},
		routedCase{"LimitOnTheHandleIsRefused", 0, func(r routed) {
			db := r.app.db(false)
			defer db.Close()
			db.SetMaxOpenConns(4)
			r.refused(db.PingContext(r.ctx), "SetMaxOpenConns")
			ctx, tx := r.begin()
			r.refused(errorOf(db.ExecContext(ctx, addOne)), "SetMaxOpenConns")
			wantAbort(r, tx.Commit(ctx), "Commit")
		}},
	)
}

func TestTxInABranchIsASavepoint(t *testing.T) {
	const shared = "cannot roll back alone"
	onRouted(t,
		routedCase{"RollbackUndoesItsWritesAndItsError", 2, func(r routed) {
			ctx, tx := r.begin()
			r.ok(r.db.ExecContext(ctx, addOne))
			nested := r.nest(ctx)
			r.ok(nested.ExecContext(r.ctx, addTen)) // with no transaction in its context
			must(r, r.db.QueryRowContext(ctx, "SELECT 1").Scan(new(int)))
			inner := r.nest(ctx)
			r.ok(inner.ExecContext(ctx, addTen))
			must(r, inner.Rollback())
			r.wantDriversError(errorOf(nested.ExecContext(ctx, duplicate)))
			must(r, nested.Rollback())
			nested = r.nest(ctx)
			r.ok(nested.ExecContext(ctx, addOne))
			must(r, nested.Commit())
			r.expectTotal(0)
			must(r, tx.Commit(ctx))
		}},
		routedCase{"CommitDespiteAnErrorAborts", 0, func(r routed) {
			ctx, tx := r.begin()
			nested := r.nest(ctx)
			r.ok(nested.ExecContext(ctx, addOne))
			r.wantDriversError(errorOf(nested.ExecContext(ctx, duplicate)))
			wantAbort(r, nested.Commit(), "the sql.Tx")
			wantAbort(r, tx.Commit(ctx), "Commit")
		}},
		routedCase{"OneLeftOpenAborts", 0, func(r routed) {
			ctx, tx := r.begin()
			nested := r.nest(ctx)
			r.ok(nested.ExecContext(ctx, addOne))
			r.aborts(tx, "neither committed nor rolled back")
			wantAbort(r, errorOf(nested.ExecContext(r.ctx, addTen)), "a late statement")
			wantAbort(r, nested.Commit(), "the sql.Tx")
		}},
		routedCase{"RollbackOverAnotherWriteAborts", 0, func(r routed) {
			ctx, tx := r.begin()
			nested := r.nest(ctx)
			r.ok(r.db.ExecContext(ctx, addOne))
			r.refused(nested.Rollback(), shared)
			r.aborts(tx, shared)
		}},
		routedCase{"RollbackOverADirectWriteAborts", 0, func(r routed) {
			ctx, tx := r.begin()
			nested := r.nest(ctx)
			b, err := r.app.store.Join(ctx, tx)
			must(r, err)
			must(r, errorOf(b.Exec(ctx, addOne)))
			r.refused(nested.Rollback(), shared)
			r.aborts(tx, shared)
		}},
		routedCase{"RollbackOverAQueryRunForItsEffectAborts", 0, func(r routed) {
			ctx, tx := r.begin()
			nested := r.nest(ctx)
			r.ok(r.db.ExecContext(ctx, "SELECT abs(1)"))
			r.refused(nested.Rollback(), shared)
			r.aborts(tx, shared)
		}},
		routedCase{"OwnSavepointUndoesOnlyOwnWrites", 1, func(r routed) {
			for _, shares := range []bool{true, false} {
				ctx, tx := r.begin()
				nested := r.nest(ctx)
				r.ok(nested.ExecContext(ctx, addOne))
				r.ok(nested.ExecContext(ctx, "SAVEPOINT sp1"))
				if shares {
					r.ok(r.db.ExecContext(ctx, addTen))
					r.refused(errorOf(nested.ExecContext(ctx, "/* nested */ rollback TO SAVEPOINT sp1")), shared)
					r.aborts(tx, shared)
					continue
				}
				r.ok(nested.ExecContext(ctx, addTen))
				r.ok(nested.ExecContext(ctx, "ROLLBACK TO SAVEPOINT sp1"))
				must(r, errors.Join(nested.Commit(), tx.Commit(ctx)))
			}
		}},
		routedCase{"RollbackOverAnotherCommitAborts", 0, func(r routed) {
			ctx, tx := r.begin()
			first, second := r.nest(ctx), r.nest(ctx)
			r.ok(second.ExecContext(ctx, addOne))
			must(r, second.Commit())
			r.refused(first.Rollback(), shared)
			r.aborts(tx, shared)
		}},
		routedCase{"RollbackOverAnOlderOnesWriteAborts", 0, func(r routed) {
			ctx, tx := r.begin()
			first, second := r.nest(ctx), r.nest(ctx)
			r.ok(first.ExecContext(ctx, addOne))
			must(r, first.Commit())
			r.refused(second.Rollback(), shared)
			r.aborts(tx, shared)
		}},
		routedCase{"RollbackUnderAnOpenOneAborts", 0, func(r routed) {
			ctx, tx := r.begin()
			first, second := r.nest(ctx), r.nest(ctx)
			r.ok(second.ExecContext(ctx, addOne))
			r.refused(first.Rollback(), shared)
			r.aborts(tx, shared)
		}},
		routedCase{"OptionsHold", 1, func(r routed) {
			ctx, tx := r.begin()
			nested, err := r.db.BeginTx(ctx, &sql.TxOptions{Isolation: sql.LevelSerializable, ReadOnly: true})
			must(r, err)
			if r.admin.Postgres != nil {
				var level string
				if must(r, nested.QueryRowContext(ctx, "SHOW transaction_isolation").Scan(&level)); level != "serializable" {
					r.Fatalf("the level is %s", level)
				}
			}
			must(r, nested.Commit())
			r.refused(errorOf(r.db.BeginTx(ctx, &sql.TxOptions{Isolation: sql.LevelReadCommitted})), "SERIALIZABLE")
			r.ok(r.db.ExecContext(ctx, addOne))
			must(r, tx.Commit(ctx))

			ctx, tx = r.begin()
			nested, err = r.db.BeginTx(ctx, &sql.TxOptions{ReadOnly: true})
			must(r, err)
			r.refused(errorOf(nested.ExecContext(ctx, addTen)), "read-only")
			must(r, nested.Rollback())
			r.aborts(tx, "read-only")
		}},
	)
}

func TestTxCannotChangeItsTransaction(t *testing.T) {
	onBoth(t, func(base *rig) {
		a := base.start()
		r := routed{base, a, a.db(false)}
		ctx, tx := r.begin()
		local := r.nest(r.ctx)
		r.refused(errorOf(local.ExecContext(ctx, addOne)), "begun outside")
		must(r, local.Commit())
		r.aborts(tx, "begun outside")

		ctx, tx = r.begin()
		other, _ := r.begin()
		r.refused(errorOf(r.nest(ctx).ExecContext(other, addOne)), "another transaction")
		r.aborts(tx, "another transaction")
		r.expectTotal(0)
	})
}

// database/sql locks a connection to read a result of it, or to close a statement that ran on it.
func TestResultAndStmtDoNotWaitForAnotherStatement(t *testing.T) {
	onBoth(t, func(base *rig) {
		a := base.start()
		r := routed{base, a, a.db(false)}
		ctx, tx := r.begin()
		stmt, err := r.db.PrepareContext(ctx, addOne)
		must(r, err)
		defer stmt.Close()
		result, err := stmt.ExecContext(ctx)
		must(r, err)

		other, used := make(chan error, 1), make(chan error, 1)
		go func() { other <- errorOf(r.db.ExecContext(r.ctx, addOne)) }()
		eventually(r, "the other statement waits for the row", func() bool {
			return r.number(r.pick(
				"SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND query = '",
				"SELECT count(*) FROM information_schema.processlist WHERE db = DATABASE() AND info = '",
			)+addOne+r.pick("' AND wait_event_type = 'Lock'", "'")) > 0
		})
		go func() { used <- errors.Join(errorOf(result.RowsAffected()), stmt.Close()) }()
		eventually(r, "the result is read and the statement is closed", func() bool { return len(used) > 0 })
		must(r, errors.Join(<-used, tx.Commit(ctx), <-other))
		r.expectTotal(2)
	})
}

type panickingArgument struct{}

func (panickingArgument) Value() (driver.Value, error) { panic("in an argument") }

func TestPanicInAQueryFreesItsLocks(t *testing.T) {
	onBoth(t, func(base *rig) {
		a := base.start()
		r := routed{base, a, a.db(false)}
		ctx, tx := r.begin()
		r.ok(r.db.ExecContext(ctx, addOne))
		func() {
			defer func() { _ = recover() }()
			_ = r.db.QueryRowContext(ctx, r.admin.Rebind("SELECT id FROM accounts WHERE id = ?"), panickingArgument{})
			r.Error("the query did not panic")
		}()
		outcome := make(chan error, 1)
		go func() { outcome <- tx.Commit(ctx) }()
		eventually(r, "the row is unlocked", r.unlocked)
		wantAbort(r, <-outcome, "Commit")
		must(r, a.store.Close())
		r.expectTotal(0)
	})
}

// describe returns all that database/sql tells of a query's results.
func (r routed) describe(ctx context.Context, db *sql.DB, query string, args ...any) (told []any) {
	r.Helper()
	rows, err := db.QueryContext(ctx, query, args...)
	must(r, err)
	defer rows.Close()
	for more := true; more; more = rows.NextResultSet() {
		types, err := rows.ColumnTypes()
		must(r, err)
		for _, t := range types {
			told = append(told, *t)
		}
		for rows.Next() {
			pointers := make([]any, len(types))
			for i := range pointers {
				pointers[i] = new(any)
			}
			must(r, rows.Scan(pointers...))
			told = append(told, pointers...)
		}
	}
	must(r, rows.Err())
	return told
}

func TestRowsInABranch(t *testing.T) {
	large := func(r routed) string { // more than is read ahead
		return r.pick("SELECT repeat('x', 1000000) FROM generate_series(1, 20)",
			"SELECT repeat('x', 1000000) FROM seq_1_to_20")
	}
	onRouted(t,
		routedCase{"AreThoseOfTheRealDriver", 0, func(r routed) {
			query := r.pick(`SELECT id, $1::int8, 1.50::numeric(5, 2), 'x'::varchar(9), '\x00'::bytea, ''::bytea, NULL, true,
				ARRAY[1, 2], '{"a": 1}'::jsonb, interval '1 day', timestamptz '2020-01-02 03:04:05Z', 1.1::float4,
				'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11'::uuid FROM accounts ORDER BY id`, "CALL two_sets(?)")
			if r.admin.MySQL != nil {
				r.exec(`CREATE PROCEDURE two_sets(n INT) BEGIN SELECT id, n, 1.50, 'x', X'00', '', NULL, DATE '2020-01-02',
					18446744073709551615 FROM accounts ORDER BY id; SELECT 1 FROM accounts WHERE false; SELECT 2; END`)
			}
			want := r.describe(r.ctx, r.admin.SQL, query, 7)
			outside := r.describe(r.ctx, r.db, query, 7)
			ctx, tx := r.begin()
			first, later := r.describe(ctx, r.db, query, 7), r.describe(ctx, r.db, query, 7)
			must(r, tx.Commit(ctx))
			for _, got := range [][]any{outside, first, later} {
				if !reflect.DeepEqual(got, want) {
					r.Fatalf("got  %v\nwant %v", got, want)
				}
			}
		}},
		routedCase{"MayStayOpenDuringOtherStatements", 4, func(r routed) {
			ctx, tx := r.begin()
			rows, err := r.db.QueryContext(ctx, "SELECT id FROM accounts")
			must(r, err)
			defer rows.Close()
			for id := 0; rows.Next(); {
				must(r, rows.Scan(&id))
				r.ok(r.db.ExecContext(ctx, r.admin.Rebind("UPDATE accounts SET balance = 1 WHERE id = ?"), id))
			}
			must(r, rows.Err())
			must(r, tx.Commit(ctx))
		}},
		routedCase{"LargeOnesAreStreamed", 1, func(r routed) {
			ctx, tx := r.begin()
			if got := len(r.describe(ctx, r.db, large(r))); got != 1+20 {
				r.Fatalf("got %d rows", got-1)
			}
			r.ok(r.db.ExecContext(ctx, addOne))
			must(r, tx.Commit(ctx))

			ctx, tx = r.begin()
			rows, err := r.db.QueryContext(ctx, large(r))
			must(r, err)
			defer rows.Close()
			r.refused(errorOf(r.db.ExecContext(ctx, addTen)), "close the previous rows")
			wantAbort(r, tx.Commit(ctx), "Commit")
			must(r, r.db.PingContext(r.ctx)) // The branch has let go of its connection.
			for rows.Next() {
			}
			wantAbort(r, rows.Err(), "the rest of the rows")
		}},
		routedCase{"ErrorAfterTheFirstRowAborts", 0, func(r routed) {
			ctx, tx := r.begin()
			r.ok(r.db.ExecContext(ctx, addOne))
			r.wantDriversError(r.db.QueryRowContext(ctx, r.pick("SELECT 1 / (3 - n) FROM generate_series(1, 4) n",
				"SELECT (SELECT id FROM accounts WHERE id <= seq) FROM seq_1_to_4")).Scan(new(int)))
			wantAbort(r, tx.Commit(ctx), "Commit")
		}},
	)
}
