package postgres

import (
	"context"
	"errors"
	"io"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/optcommit/optcommit/internal/test/dbserver"
	"github.com/optcommit/optcommit/internal/test/dbserver/dbtest"
	"github.com/optcommit/optcommit/internal/test/testcluster"
	"github.com/optcommit/optcommit/participantlib"
)

func TestBranchStandsForAPgxTx(t *testing.T) {
	ctx := t.Context()
	client := testcluster.Start(t, testcluster.Options{Members: 1}).Connect()
	pool := newPool(t, dbtest.Database(t, dbserver.Postgres), "CREATE TABLE items (id int PRIMARY KEY)")
	store, err := Open(ctx, client, "p", pool, Options{})
	must(t, err)
	defer store.Close()
	run := func(work func(pgx.Tx)) error {
		return client.Run(ctx, func(ctx context.Context, tx *participantlib.Tx) error {
			b, err := store.Join(ctx, tx)
			if err == nil {
				work(b)
			}
			return err
		})
	}
	insert := func(tx pgx.Tx, id int) error {
		_, err := tx.Exec(ctx, "INSERT INTO items VALUES ($1)", id)
		return err
	}

	var object uint32
	must(t, run(func(tx pgx.Tx) {
		must(t, pgx.BeginFunc(ctx, tx, func(tx pgx.Tx) error { return insert(tx, 1) }))
		err := pgx.BeginFunc(ctx, tx, func(tx pgx.Tx) error {
			must(t, pgx.BeginFunc(ctx, tx, func(tx pgx.Tx) error { return insert(tx, 2) }))
			return insert(tx, 1)
		})
		if code(err) != "23505" {
			t.Fatalf("a duplicate gave %v", err)
		}
		_, err = tx.Prepare(ctx, "add", "INSERT INTO items VALUES ($1)")
		must(t, err)
		_, err = tx.Exec(ctx, "add", 3)
		must(t, err)

		objects := tx.LargeObjects()
		object, err = objects.Create(ctx, 0)
		must(t, err)
		file, err := objects.Open(ctx, object, pgx.LargeObjectModeWrite)
		must(t, err)
		_, err = io.WriteString(file, "text")
		must(t, err)

		must(t, tx.Commit(ctx))
		for _, err := range []error{tx.Rollback(ctx), insert(tx, 4), tx.QueryRow(ctx, "SELECT 1").Scan(new(int))} {
			if !errors.Is(err, pgx.ErrTxClosed) {
				t.Fatalf("after Commit: %v", err)
			}
		}
		if count(t, pool, "items") != 0 {
			t.Fatal("the branch has committed alone")
		}
	}))
	var text string
	if must(t, pool.QueryRow(ctx, "SELECT convert_from(lo_get($1), 'UTF8')", object).Scan(&text)); text != "text" {
		t.Fatalf("the large object holds %q", text)
	}

	wantError(t, run(func(tx pgx.Tx) {
		must(t, insert(tx, 5))
		must(t, tx.Rollback(ctx))
	}), "called Rollback")
	wantError(t, run(func(tx pgx.Tx) {
		must(t, insert(tx, 6))
		_, err := tx.Prepare(ctx, "end", "COMMIT")
		wantError(t, err, "must not end")
		wantError(t, tx.Commit(ctx), "aborted")
	}), "must not end")
	if count(t, pool, "items") != 2 || count(t, pool, "items WHERE id IN (1, 3)") != 2 {
		t.Fatal("the table should hold 1 and 3")
	}
}
