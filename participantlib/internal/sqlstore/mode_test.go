//go:build unix

package sqlstore_test

import (
	"context"
	"database/sql"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/optcommit/optcommit/participantlib"
	"github.com/optcommit/optcommit/participantlib/mysql"
	"github.com/optcommit/optcommit/participantlib/postgres"
)

// joinWith opens a branch with options, through either adapter.
type joinWith func(tx *participantlib.Tx, o sql.TxOptions) (exec func(statement string) error, err error)

func (r *rig) openWithOptions(c *participantlib.Client) joinWith {
	pool := newPool(r, r.url, 1)
	if pool.Postgres != nil {
		store, err := postgres.Open(r.ctx, c, participant, pool.Postgres, postgres.Options{})
		must(r, err)
		r.Cleanup(func() { store.Close() })
		return func(tx *participantlib.Tx, o sql.TxOptions) (func(string) error, error) {
			var options pgx.TxOptions
			if o.Isolation != sql.LevelDefault {
				options.IsoLevel = pgx.TxIsoLevel(strings.ToLower(o.Isolation.String()))
			}
			if o.ReadOnly {
				options.AccessMode = pgx.ReadOnly
			}
			b, err := store.JoinWith(r.ctx, tx, options)
			return func(statement string) error { _, err := b.Exec(r.ctx, statement); return err }, err
		}
	}
	store, err := mysql.Open(r.ctx, c, participant, pool.SQL, mysql.DSN(pool.MySQL.FormatDSN()), mysql.Options{})
	must(r, err)
	r.Cleanup(func() { store.Close() })
	return func(tx *participantlib.Tx, o sql.TxOptions) (func(string) error, error) {
		b, err := store.JoinWith(r.ctx, tx, o)
		return func(statement string) error { _, err := b.ExecContext(r.ctx, statement); return err }, err
	}
}

func TestReadOnlyBranchIsNotPreparedAndLeavesNoMark(t *testing.T) {
	onBoth(t, func(r *rig) {
		a := r.connect()
		join := r.openWithOptions(a.Client)
		r.exec("ALTER TABLE optcommit_marks ADD CONSTRAINT no_marks CHECK (length(branch) = 0)")
		begin := func() (*participantlib.Tx, func(string) error) {
			tx, err := a.Begin(r.ctx)
			must(r, err)
			exec, err := join(tx, sql.TxOptions{ReadOnly: true})
			must(r, err)
			must(r, exec("SELECT * FROM accounts"))
			return tx, exec
		}

		tx, _ := begin()
		decide := a.holdInDoubt(tx)
		if name := r.prepared(tx.ID()); name != "" {
			r.Errorf("%s is prepared", name)
		}
		must(r, <-decide())
		must(r, a.WaitApplied(r.ctx, tx.ID()))

		tx, exec := begin()
		if err := exec(payOne); code(err) != r.pick("25006", "1792") {
			r.Errorf("a write: got %v, want the server's refusal", err)
		}
		wantAbort(r, tx.Commit(r.ctx), "commit after a write")

		r.exec("ALTER TABLE optcommit_marks DROP CONSTRAINT no_marks")
		must(r, a.Run(r.ctx, func(_ context.Context, tx *participantlib.Tx) error { // on the same connection
			exec, err := join(tx, sql.TxOptions{})
			must(r, err)
			return exec(payOne)
		}))
		r.expectTotal(1)
	})
}

func TestEachBranchHasItsOwnIsolationLevel(t *testing.T) {
	onBoth(t, func(r *rig) {
		a := r.connect()
		join := r.openWithOptions(a.Client)
		// This fails if it sees a balance in account 2.
		const seesNothing = "SELECT (SELECT id FROM accounts WHERE id = 1 OR balance <> 0)"
		for level, sees := range map[sql.IsolationLevel]bool{sql.LevelReadCommitted: true, sql.LevelRepeatableRead: false} {
			r.exec("UPDATE accounts SET balance = 0")
			tx, err := a.Begin(r.ctx)
			must(r, err)
			exec, err := join(tx, sql.TxOptions{Isolation: level})
			must(r, err)
			must(r, exec(seesNothing))
			r.exec("UPDATE accounts SET balance = 1 WHERE id = 2")
			if err := exec(seesNothing); sees != (code(err) == r.pick("21000", "1242")) {
				r.Errorf("%v: got %v", level, err)
			}
			tx.Rollback()
		}
	})
}

func TestLaterCallCannotChangeABranchsOptions(t *testing.T) {
	onBoth(t, func(r *rig) {
		a, caller := r.connect(), r.connect()
		join := r.openWithOptions(a.Client)
		tx, err := caller.Begin(r.ctx)
		must(r, err)
		for _, c := range []struct {
			o       sql.TxOptions
			refusal string
		}{
			{o: sql.TxOptions{Isolation: sql.LevelRepeatableRead}},
			{sql.TxOptions{Isolation: sql.LevelSerializable}, "cannot be ISOLATION LEVEL SERIALIZABLE"},
			{sql.TxOptions{ReadOnly: true}, "cannot be READ ONLY"},
			{o: sql.TxOptions{Isolation: sql.LevelRepeatableRead}},
			{},
		} {
			must(r, a.serve(r.ctx, tx, func(guest *participantlib.Tx) {
				exec, err := join(guest, c.o)
				if c.refusal == "" {
					must(r, err)
					must(r, exec(payOne))
				} else if err == nil || !strings.Contains(err.Error(), c.refusal) {
					r.Errorf("%+v: got %v, want %q", c.o, err, c.refusal)
				}
			}))
		}
		must(r, tx.Commit(r.ctx))
		must(r, caller.WaitApplied(r.ctx, tx.ID()))
		r.expectTotal(3)
	})
}
