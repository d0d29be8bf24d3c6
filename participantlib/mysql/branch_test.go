package mysql

import (
	"context"
	"database/sql"
	"errors"
	"math"
	"slices"
	"testing"
	"time"

	"github.com/optcommit/optcommit/internal/test/testcluster"
	"github.com/optcommit/optcommit/participantlib"
)

// dbtx is what sqlc's generated code asks for.
type dbtx interface {
	ExecContext(context.Context, string, ...any) (sql.Result, error)
	PrepareContext(context.Context, string) (*sql.Stmt, error)
	QueryContext(context.Context, string, ...any) (*sql.Rows, error)
	QueryRowContext(context.Context, string, ...any) *sql.Row
}

func TestBranchBehavesLikeASQLTransaction(t *testing.T) {
	ctx, dsn := t.Context(), newDSN(t)+"?parseTime=true&autocommit=0"
	client, err := participantlib.Connect(ctx, testcluster.Start(t, testcluster.Options{Members: 1}).ClientConfig())
	must(t, err)
	defer client.Close()
	pool := newPool(t, dsn, "CREATE TABLE items (id BIGINT UNSIGNED PRIMARY KEY, name TEXT, at DATETIME)",
		"CREATE PROCEDURE two() BEGIN SELECT 1 UNION SELECT 2; SELECT 3 AS three; END")
	store, err := Open(ctx, client, "p", pool, DSN(dsn), Options{Isolation: sql.LevelReadCommitted})
	must(t, err)
	defer store.Close()
	join := func() (*participantlib.Tx, dbtx, *sql.Stmt) {
		tx, err := client.Begin(ctx)
		must(t, err)
		b, err := store.Join(ctx, tx)
		must(t, err)
		//nolint:sqlclosecheck // The branch closes it.
		insert, err := b.PrepareContext(ctx, "INSERT INTO items VALUES (?, ?, ?)")
		must(t, err)
		return tx, b, insert
	}

	tx, db, insert := join()
	noon := time.Date(2030, 1, 2, 12, 0, 0, 0, time.UTC)
	_, err = insert.ExecContext(ctx, uint64(math.MaxUint64), sql.NullString{}, noon)
	must(t, err)
	var id uint64
	var name *string
	var at time.Time
	must(t, db.QueryRowContext(ctx, "SELECT * FROM items WHERE id > ?", 0).Scan(&id, &name, &at))
	if id != math.MaxUint64 || name != nil || !at.Equal(noon) {
		t.Fatalf("read back %d, %v, %v", id, name, at)
	}

	rows, err := db.QueryContext(ctx, "CALL two()")
	must(t, err)
	defer rows.Close()
	var got []string
	for more := true; more; more = rows.NextResultSet() {
		types, err := rows.ColumnTypes()
		must(t, err)
		got = append(got, types[0].Name()+" "+types[0].DatabaseTypeName())
		for rows.Next() {
			var value string
			must(t, rows.Scan(&value))
			got = append(got, value)
		}
	}
	must(t, rows.Err())
	if want := []string{"1 INT", "1", "2", "three INT", "3"}; !slices.Equal(got, want) {
		t.Fatalf("got %q, want %q", got, want)
	}
	must(t, tx.Commit(ctx))
	must(t, client.WaitApplied(ctx, tx.ID()))
	if _, err := insert.ExecContext(ctx, 1, "late", nil); err == nil {
		t.Fatal("a prepared statement outlived its branch")
	}

	tx, _, insert = join()
	_, err = insert.ExecContext(ctx, 2, "first", nil)
	must(t, err)
	_, _ = insert.ExecContext(ctx, 2, "duplicate", nil)
	err = tx.Commit(ctx)
	if !errors.Is(err, participantlib.ErrAborted) || number(err) != 1062 || count(t, pool, "items") != 1 {
		t.Fatalf("commit after a duplicate key: got %v, want an abort that wraps it", err)
	}
}

func TestCallWhoseContextHasEndedAborts(t *testing.T) {
	ctx, dsn := t.Context(), newDSN(t)
	client, err := participantlib.Connect(ctx, testcluster.Start(t, testcluster.Options{Members: 1}).ClientConfig())
	must(t, err)
	defer client.Close()
	store, err := Open(ctx, client, "p", newPool(t, dsn, "CREATE TABLE items (id INT)"), DSN(dsn), Options{})
	must(t, err)
	defer store.Close()
	ended, cancel := context.WithCancel(ctx)
	cancel()
	const query = "SELECT id FROM items"

	//nolint:sqlclosecheck,rowserrcheck // These calls fail.
	for name, call := range map[string]func(*Branch, *sql.Stmt) error{
		"Exec":      func(b *Branch, _ *sql.Stmt) error { _, err := b.ExecContext(ended, query); return err },
		"Query":     func(b *Branch, _ *sql.Stmt) error { _, err := b.QueryContext(ended, query); return err },
		"QueryRow":  func(b *Branch, _ *sql.Stmt) error { return b.QueryRowContext(ended, query).Scan(new(int)) },
		"Prepare":   func(b *Branch, _ *sql.Stmt) error { _, err := b.PrepareContext(ended, query); return err },
		"Stmt.Exec": func(_ *Branch, s *sql.Stmt) error { _, err := s.ExecContext(ended); return err },
		"Stmt.Row":  func(_ *Branch, s *sql.Stmt) error { return s.QueryRowContext(ended).Scan(new(int)) },
		"open rows": func(_ *Branch, s *sql.Stmt) error {
			ctx, cancel := context.WithCancel(ctx)
			rows, err := s.QueryContext(ctx)
			cancel()
			must(t, err)
			return errors.Join(rows.Close(), rows.Err())
		},
	} {
		tx, err := client.Begin(ctx)
		must(t, err)
		b, err := store.Join(ctx, tx)
		must(t, err)
		_, err = b.ExecContext(ctx, "INSERT INTO items VALUES (1)")
		must(t, err)
		stmt, err := b.PrepareContext(ctx, query) //nolint:sqlclosecheck // The branch closes it.
		must(t, err)
		if err := call(b, stmt); !errors.Is(err, context.Canceled) {
			t.Errorf("%s: got %v, want the context's error", name, err)
		}
		if err := tx.Commit(ctx); !errors.Is(err, participantlib.ErrAborted) {
			t.Errorf("commit after %s: got %v, want an abort", name, err)
		}
	}
}
