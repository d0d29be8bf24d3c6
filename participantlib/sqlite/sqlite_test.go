package sqlite_test

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"path/filepath"
	"reflect"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ncruces/go-sqlite3"

	"github.com/optcommit/optcommit/internal/test/testcluster"
	"github.com/optcommit/optcommit/internal/test/testgate"
	"github.com/optcommit/optcommit/internal/test/testnet"
	"github.com/optcommit/optcommit/locks"
	"github.com/optcommit/optcommit/participantlib"
	"github.com/optcommit/optcommit/participantlib/sqlite"
)

// file is a store with a table t that has the row (1, 100).
type file struct {
	*sqlite.Store
	db   *sql.DB
	path string
}

// inCluster runs f in virtual time, with a client of three members.
func inCluster(t *testing.T, f func(t *testing.T, c *participantlib.Client)) {
	synctest.Test(t, func(t *testing.T) {
		n := testnet.New()
		n.SetRoute(func(string, string) (time.Duration, bool) { return time.Millisecond, false })
		f(t, testcluster.Start(t, testcluster.Options{Members: 3, Net: n}).Connect())
	})
}

func open(t *testing.T, c *participantlib.Client, name string, mode locks.Mode) file {
	t.Helper()
	path := filepath.Join(t.TempDir(), "new", name+".db")
	s, err := sqlite.Open(t.Context(), c, name, path, sqlite.Options{Mode: mode})
	check(t, err)
	f := file{s, s.DB(sqlite.DBOptions{}), path}
	t.Cleanup(func() { check(t, errors.Join(f.db.Close(), s.Close())) })
	check(t, f.exec(t.Context(), "CREATE TABLE t (k INTEGER PRIMARY KEY, v); INSERT INTO t VALUES (?, ?)", 1, 100))
	return f
}

func (f file) exec(ctx context.Context, query string, args ...any) error {
	_, err := f.db.ExecContext(ctx, query, args...)
	return err
}

func (f file) expect(t *testing.T, want string) {
	t.Helper()
	var got string
	check(t, f.db.QueryRowContext(t.Context(), "SELECT group_concat(k || '=' || v, ' ') FROM t").Scan(&got))
	if got != want {
		t.Fatalf("the table has %s, want %s", got, want)
	}
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func join(t *testing.T, c *participantlib.Client, f file) (*participantlib.Tx, *sqlite.Branch) {
	t.Helper()
	tx, err := c.Begin(t.Context())
	check(t, err)
	t.Cleanup(tx.Rollback)
	b, err := f.Join(t.Context(), tx)
	check(t, err)
	return tx, b
}

// lend has a statement prepared, and lent if the mode is Eager, until its transaction is vetoed.
func lend(t *testing.T, c *participantlib.Client, f file, query string) (veto func()) {
	tx, b := join(t, c, f)
	_, err := b.ExecContext(t.Context(), query)
	check(t, err)
	gate, err := testgate.Join(t.Context(), c, tx)
	check(t, err)
	go func() { _ = tx.Commit(t.Context()) }()
	synctest.Wait()
	return func() { gate.Vote(errors.New("no")) }
}

func TestTransfersKeepTheSumWhileSomeAreVetoed(t *testing.T) {
	t.Parallel()
	for _, mode := range []locks.Mode{locks.Off, locks.Hold, locks.Chain, locks.Eager} {
		inCluster(t, func(t *testing.T, c *participantlib.Client) {
			files := []file{open(t, c, "a", mode), open(t, c, "b", mode)}
			for _, f := range files {
				check(t, f.exec(t.Context(), "CREATE TABLE child (k REFERENCES t DEFERRABLE INITIALLY DEFERRED)"))
			}
			var wg sync.WaitGroup
			for i := range 24 {
				vetoed := i%4 == 0
				wg.Go(func() {
					err := c.Run(t.Context(), func(ctx context.Context, _ *participantlib.Tx) error {
						first, second := i/12, 1-i/12 // both orders, for deadlocks
						err := files[first].exec(ctx, "UPDATE t SET v = v + ?", 2*first-1)
						time.Sleep(time.Millisecond)
						if err == nil {
							err = files[second].exec(ctx, "UPDATE t SET v = v + ?", 2*second-1)
						}
						if err == nil && vetoed {
							err = files[second].exec(ctx, "INSERT INTO child VALUES (9)")
						}
						return err
					})
					if vetoed != errors.Is(err, sqlite3.CONSTRAINT_FOREIGNKEY) || !vetoed && err != nil {
						t.Errorf("%v, transfer %d: %v", mode, i, err)
					}
				})
			}
			wg.Wait()
			files[0].expect(t, "1=82")
			files[1].expect(t, "1=118")
		})
	}
}

func TestPlainReadNeverShowsALentRow(t *testing.T) {
	inCluster(t, func(t *testing.T, c *participantlib.Client) {
		f := open(t, c, "a", locks.Eager)
		veto := lend(t, c, f, "UPDATE t SET v = 0")
		tx, b := join(t, c, f)
		var v int
		if check(t, b.QueryRowContext(t.Context(), "SELECT v FROM t").Scan(&v)); v != 0 {
			t.Fatalf("a branch read %d, so nothing was lent", v)
		}
		time.AfterFunc(time.Second, veto)
		f.expect(t, "1=100")
		if err := tx.Commit(t.Context()); !errors.Is(err, participantlib.ErrLenderAborted) {
			t.Fatalf("the borrower: %v", err)
		}
	})
}

func TestRunConfirmsAConstraintError(t *testing.T) {
	inCluster(t, func(t *testing.T, c *participantlib.Client) {
		f := open(t, c, "a", locks.Eager)
		insert := func(ctx context.Context, _ *participantlib.Tx) error {
			return f.exec(ctx, "INSERT INTO t VALUES (2, 2)")
		}
		time.AfterFunc(time.Second, lend(t, c, f, "INSERT INTO t VALUES (2, 0)"))
		check(t, c.Run(t.Context(), insert))
		if err := c.Run(t.Context(), insert); !errors.Is(err, sqlite3.CONSTRAINT_PRIMARYKEY) {
			t.Fatal(err)
		}
		f.expect(t, "1=100 2=2")
	})
}

func TestBranchIsLikeASQLTx(t *testing.T) {
	inCluster(t, func(t *testing.T, c *participantlib.Client) {
		ctx, f := t.Context(), open(t, c, "a", locks.Chain)
		tx, b := join(t, c, f)
		insert, err := b.PrepareContext(ctx, "INSERT INTO t (v) VALUES (:v)")
		check(t, err)
		rows, err := b.QueryContext(ctx, "SELECT v FROM t")
		check(t, err)
		for v := 0; rows.Next(); { // with the rows still open
			check(t, rows.Scan(&v))
			result, err := insert.ExecContext(ctx, sql.Named("v", v+1))
			check(t, err)
			id, _ := result.LastInsertId()
			if n, _ := result.RowsAffected(); id != 2 || n != 1 {
				t.Errorf("%d rows were inserted, the last as %d", n, id)
			}
		}
		check(t, rows.Err())
		if _, err := b.ExecContext(ctx, "DROP TABLE t"); !errors.Is(err, sqlite.ErrRefused) {
			t.Error(err)
		}
		for _, args := range [][]any{{}, {1, 2}, {struct{}{}}} {
			if _, err := b.ExecContext(ctx, "UPDATE t SET v = ?", args...); err == nil {
				t.Errorf("the arguments %v were accepted", args)
			}
		}
		check(t, tx.Commit(ctx))
		if _, err := insert.ExecContext(ctx, 1); err == nil {
			t.Error("a statement outlived its branch")
		}
		f.expect(t, "1=100 2=101")

		tx, b = join(t, c, f)
		_, err = b.ExecContext(ctx, "DELETE FROM t WHERE k = 1; INSERT OR ROLLBACK INTO t VALUES (2, 0)")
		if !errors.Is(err, participantlib.ErrAborted) || !errors.Is(err, sqlite3.CONSTRAINT) || tx.Commit(ctx) == nil {
			t.Errorf("OR ROLLBACK: %v", err)
		}
		f.expect(t, "1=100 2=101")
	})
}

func TestValuesComeBackAsTheyWent(t *testing.T) {
	inCluster(t, func(t *testing.T, c *participantlib.Client) {
		f := open(t, c, "a", locks.Chain)
		check(t, f.exec(t.Context(), "CREATE TABLE u (a, b, c, d, e, f boolean, g datetime)"))
		at := time.Date(2020, 1, 2, 3, 4, 5, 6, time.UTC)
		want, got := []any{nil, int64(-1), 2.5, "'); --\x00é", []byte{}, true, at}, make([]any, 7)
		check(t, f.exec(t.Context(), "INSERT INTO u (b, a, c, d, e, f, g) VALUES ($2, $1, $3, $4, $5, $6, $7)", want...))
		row := f.db.QueryRowContext(t.Context(), "SELECT * FROM u")
		if check(t, row.Scan(&got[0], &got[1], &got[2], &got[3], &got[4], &got[5], &got[6])); !reflect.DeepEqual(got, want) {
			t.Errorf("got %#v", got)
		}
	})
}

func TestDBNestsInABranchAndMigratesOutside(t *testing.T) {
	inCluster(t, func(t *testing.T, c *participantlib.Client) {
		f := open(t, c, "a", locks.Chain)
		strict := f.DB(sqlite.DBOptions{Strict: true})
		defer strict.Close()
		inTx := func(ctx context.Context, db *sql.DB, query string, end func(*sql.Tx) error) error {
			tx, err := db.BeginTx(ctx, nil)
			if err != nil {
				return err
			}
			_, err = tx.Exec(query)
			return errors.Join(err, end(tx))
		}
		check(t, c.Run(t.Context(), func(ctx context.Context, _ *participantlib.Tx) error {
			return errors.Join(inTx(ctx, strict, "INSERT INTO t VALUES (2, 2)", (*sql.Tx).Commit),
				inTx(ctx, strict, "DELETE FROM t", (*sql.Tx).Rollback))
		}))
		for _, query := range []string{"DELETE FROM t", "SELECT 1; DELETE FROM t", "WITH x AS (SELECT 1) DELETE FROM t"} {
			if _, err := strict.ExecContext(t.Context(), query); err == nil || !strings.Contains(err.Error(), "strict") {
				t.Errorf("%s: %v", query, err)
			}
		}
		check(t, strict.QueryRowContext(t.Context(), "SELECT 'DELETE' FROM t").Scan(new(string)))
		check(t, inTx(t.Context(), f.db, "DROP TABLE t", (*sql.Tx).Rollback))
		check(t, inTx(t.Context(), f.db, "ALTER TABLE t ADD COLUMN w DEFAULT 1", (*sql.Tx).Commit))
		check(t, f.exec(t.Context(), "BEGIN; DELETE FROM t")) // the pool rolls this back, and frees the lock
		check(t, c.Run(t.Context(), func(ctx context.Context, _ *participantlib.Tx) error {
			return f.exec(ctx, "UPDATE t SET v = v + w")
		}))
		f.expect(t, "1=101 2=3")
	})
}

func TestBackupHasOnlyConfirmedRows(t *testing.T) {
	inCluster(t, func(t *testing.T, c *participantlib.Client) {
		f, path := open(t, c, "a", locks.Eager), filepath.Join(t.TempDir(), "backup.db")
		time.AfterFunc(time.Second, lend(t, c, f, "UPDATE t SET v = 0"))
		check(t, f.exec(t.Context(), "VACUUM INTO ?", path))
		backup, err := sqlite3.Open(path)
		check(t, err)
		defer backup.Close()
		s, _, err := backup.Prepare("SELECT v, (SELECT count(*) FROM optcommit_records) FROM t")
		check(t, err)
		defer s.Close()
		if s.Step(); fmt.Sprint(s.ColumnInt(0), s.ColumnInt(1)) != "100 0" {
			t.Errorf("the backup has the value %d, and %d records", s.ColumnInt(0), s.ColumnInt(1))
		}
	})
}

func TestStoppedStoreSaysWhy(t *testing.T) {
	inCluster(t, func(t *testing.T, c *participantlib.Client) {
		a, b := open(t, c, "a", locks.Chain), open(t, c, "b", locks.Chain)
		other, err := sqlite3.Open(a.path)
		check(t, err)
		check(t, errors.Join(other.Exec("DELETE FROM t"), other.Close()))
		err = c.Run(t.Context(), func(ctx context.Context, _ *participantlib.Tx) error {
			return errors.Join(b.exec(ctx, "UPDATE t SET v = 0"), a.exec(ctx, "UPDATE t SET v = 0"))
		})
		if <-a.Done(); !errors.Is(err, sqlite.ErrOtherWriter) || !errors.Is(a.Err(), sqlite.ErrOtherWriter) {
			t.Errorf("the transaction: %v; the store: %v", err, a.Err())
		}
		b.expect(t, "1=100")
		if check(t, b.Close()); !errors.Is(b.Err(), participantlib.ErrClosed) || b.exec(t.Context(), "SELECT 1") == nil {
			t.Errorf("after Close: %v", b.Err())
		}
	})
}

func TestNoDriverNameIsTaken(t *testing.T) {
	for _, name := range sql.Drivers() {
		if strings.Contains(name, "sqlite") {
			t.Errorf("%q is registered, which would clash with an application's own driver", name)
		}
	}
}
