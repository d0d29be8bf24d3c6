package sqlite_test

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"

	"github.com/optcommit/optcommit/locks"
	"github.com/optcommit/optcommit/participantlib"
	"github.com/optcommit/optcommit/participantlib/sqlite"
)

func TestPoolKeepsNothingOfAConnectionsLastUser(t *testing.T) {
	inCluster(t, func(t *testing.T, c *participantlib.Client) {
		ctx, f := t.Context(), open(t, c, "a", locks.Chain)
		for change, count := range map[string]string{
			"PRAGMA foreign_keys = OFF":                                   "SELECT 1 - foreign_keys FROM pragma_foreign_keys",
			"CREATE TABLE temp.t (v)":                                     "SELECT count(*) FROM sqlite_temp_schema",
			"CREATE TEMP TRIGGER x AFTER DELETE ON t BEGIN SELECT 1; END": "SELECT count(*) FROM sqlite_temp_schema",
			"ATTACH ':memory:' AS x":                                      "SELECT sum(name = 'x') FROM pragma_database_list",
		} {
			conn, err := f.db.Conn(ctx)
			check(t, err)
			_, err = conn.ExecContext(ctx, change)
			var during, after int
			check(t, errors.Join(err, conn.QueryRowContext(ctx, count).Scan(&during), conn.Close()))
			if check(t, f.db.QueryRowContext(ctx, count).Scan(&after)); during != 1 || after != 0 {
				t.Errorf("%s: %d on its connection, and %d after it", change, during, after)
			}
		}
	})
}

func TestMigrationThatLostItsPragmaDeletesNoRows(t *testing.T) {
	inCluster(t, func(t *testing.T, c *participantlib.Client) {
		ctx, f := t.Context(), open(t, c, "a", locks.Chain)
		check(t, f.exec(ctx, "CREATE TABLE child (k REFERENCES t ON DELETE CASCADE); INSERT INTO child VALUES (1)"))
		check(t, f.exec(ctx, "PRAGMA foreign_keys = OFF"))
		if err := f.exec(ctx, "DROP TABLE t"); !errors.Is(err, sqlite.ErrRefused) {
			t.Fatalf("on another connection: %v", err)
		}
		conn, err := f.db.Conn(ctx)
		check(t, err)
		for _, step := range []string{"PRAGMA foreign_keys = OFF", "DROP TABLE t", "PRAGMA foreign_keys = ON"} {
			_, err := conn.ExecContext(ctx, step)
			check(t, err)
		}
		var children int
		check(t, errors.Join(conn.Close(), f.db.QueryRowContext(ctx, "SELECT count(*) FROM child").Scan(&children)))
		if check(t, f.exec(ctx, "DROP TABLE child")); children != 1 {
			t.Errorf("%d rows were left", children)
		}
	})
}

func TestSQLTxDoesNotSilentlyUndoADirectWrite(t *testing.T) {
	const write = "UPDATE t SET v = 0 RETURNING v"
	for name, direct := range map[string]func(context.Context, *sqlite.Branch) error{
		"exec": func(ctx context.Context, b *sqlite.Branch) error {
			_, err := b.ExecContext(ctx, write)
			return err
		},
		"query": func(ctx context.Context, b *sqlite.Branch) error {
			return b.QueryRowContext(ctx, write).Scan(new(int))
		},
		"prepared": func(ctx context.Context, b *sqlite.Branch) error {
			s, err := b.PrepareContext(ctx, write)
			if err != nil {
				return err
			}
			defer s.Close()
			return s.QueryRowContext(ctx).Scan(new(int))
		},
	} {
		inCluster(t, func(t *testing.T, c *participantlib.Client) {
			f := open(t, c, "a", locks.Chain)
			tx, b := join(t, c, f)
			ctx := participantlib.NewContext(t.Context(), tx)
			nested, err := f.db.BeginTx(ctx, nil)
			check(t, err)
			check(t, direct(ctx, b))
			if err := nested.Rollback(); !errors.Is(err, participantlib.ErrAborted) || tx.Commit(ctx) == nil {
				t.Errorf("%s: the rollback returned %v", name, err)
			}
		})
	}
}

// stalled is a context that holds up whoever first asks it for a value or an error.
type stalled struct {
	context.Context //nolint:containedctx // It is one.
	resume          chan struct{}
}

func (s stalled) Err() error        { <-s.resume; return s.Context.Err() }
func (s stalled) Value(key any) any { <-s.resume; return s.Context.Value(key) }

func TestDirectWriteIsNotOvertakenByALaterSQLTx(t *testing.T) {
	inCluster(t, func(t *testing.T, c *participantlib.Client) {
		f := open(t, c, "a", locks.Chain)
		tx, b := join(t, c, f)
		ctx, done := participantlib.NewContext(t.Context(), tx), make(chan error, 2)
		slow, written := stalled{ctx, make(chan struct{})}, make(chan struct{})
		go func() {
			_, err := b.ExecContext(slow, "UPDATE t SET v = 0")
			close(written)
			done <- err
		}()
		synctest.Wait()
		go func() {
			nested, err := f.db.BeginTx(ctx, nil)
			if <-written; err == nil {
				err = nested.Rollback()
			}
			done <- err
		}()
		synctest.Wait()
		close(slow.resume)
		check(t, errors.Join(<-done, <-done, tx.Commit(ctx)))
		f.expect(t, "1=0")
	})
}
