package postgres

import (
	"context"
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/optcommit/optcommit/internal/test/dbserver"
	"github.com/optcommit/optcommit/internal/test/dbserver/dbtest"
	"github.com/optcommit/optcommit/internal/test/testcluster"
	"github.com/optcommit/optcommit/participantlib"
)

// dbtx is all that sqlc's generated code can ask for.
type dbtx interface {
	Exec(context.Context, string, ...any) (pgconn.CommandTag, error)
	Query(context.Context, string, ...any) (pgx.Rows, error)
	QueryRow(context.Context, string, ...any) pgx.Row
	CopyFrom(context.Context, pgx.Identifier, []string, pgx.CopyFromSource) (int64, error)
	SendBatch(context.Context, *pgx.Batch) pgx.BatchResults
}

func TestBranchBehavesLikeAPgxTransaction(t *testing.T) {
	for _, mode := range []string{"cache_statement", "exec", "simple_protocol"} {
		t.Run(mode, func(t *testing.T) {
			ctx := t.Context()
			client, err := participantlib.Connect(ctx, testcluster.Start(t, testcluster.Options{Members: 1}).ClientConfig())
			must(t, err)
			defer client.Close()
			pool := newPool(t, dbtest.Database(t, dbserver.Postgres)+"&default_query_exec_mode="+mode,
				"CREATE TABLE items (id int PRIMARY KEY, name text)")
			store, err := Open(ctx, client, "p", pool, Options{Isolation: pgx.Serializable})
			must(t, err)
			defer store.Close()
			join := func() (*participantlib.Tx, dbtx) {
				tx, err := client.Begin(ctx)
				must(t, err)
				b, err := store.Join(ctx, tx)
				must(t, err)
				return tx, b
			}

			tx, db := join()
			_, err = db.CopyFrom(ctx, pgx.Identifier{"items"}, []string{"id", "name"},
				pgx.CopyFromRows([][]any{{1, "a"}, {2, "b'"}}))
			must(t, err)
			var batch pgx.Batch
			batch.Queue("INSERT INTO items VALUES ($1, $2)", 3, "c")
			batch.Queue("SELECT 1 WHERE false")
			batch.Queue("SHOW transaction_isolation")
			results := db.SendBatch(ctx, &batch)
			tag, err := results.Exec()
			must(t, err)
			noRows := results.QueryRow().Scan(new(int))
			var isolation string
			must(t, results.QueryRow().Scan(&isolation))
			must(t, results.Close())
			if tag.RowsAffected() != 1 || !errors.Is(noRows, pgx.ErrNoRows) || isolation != "serializable" {
				t.Fatalf("the batch gave %q, %v and %q", tag, noRows, isolation)
			}

			type item struct {
				ID   int
				Name string
			}
			rows, _ := db.Query(ctx, "SELECT name, id FROM items ORDER BY id")
			items, err := pgx.CollectRows(rows, pgx.RowToStructByName[item])
			must(t, err)
			if !slices.Equal(items, []item{{1, "a"}, {2, "b'"}, {3, "c"}}) || rows.CommandTag().RowsAffected() != 3 {
				t.Fatalf("got %v, with tag %q", items, rows.CommandTag())
			}
			must(t, tx.Commit(ctx))
			must(t, client.WaitApplied(ctx, tx.ID()))

			// Whichever call comes first is inside the transaction, and reports its error.
			for i, first := range []func(db dbtx, id int) error{
				func(db dbtx, id int) error {
					_, err := db.Exec(ctx, "INSERT INTO items VALUES ($1)", id)
					return err
				},
				func(db dbtx, id int) error {
					_, err := db.Exec(ctx, "INSERT INTO items VALUES (@id)", pgx.NamedArgs{"id": id})
					return err
				},
				func(db dbtx, id int) error {
					return db.QueryRow(ctx, "INSERT INTO items VALUES ($1) RETURNING id", id).Scan(&id)
				},
				func(db dbtx, id int) error {
					var batch pgx.Batch
					batch.Queue("INSERT INTO items VALUES ($1)", id)
					return db.SendBatch(ctx, &batch).Close()
				},
			} {
				tx, db = join()
				must(t, first(db, 10+i))
				if err := first(db, 10+i); code(err) != "23505" || count(t, pool, "items") != 3 {
					t.Fatalf("call %d: got %v the second time, or it committed at once", i, err)
				}
				tx.Rollback()
				tx, db = join()
				if err := first(db, 1); code(err) != "23505" || tx.Err() == nil {
					t.Fatalf("call %d: got %v, want a duplicate key that aborts", i, err)
				}
				tx.Rollback()
			}
			for _, bad := range [][]any{{}, {1, 2}, {make(chan int)}} {
				tx, db = join()
				if _, err := db.Exec(ctx, "DELETE FROM items WHERE id = $1", bad...); !errors.Is(err, participantlib.ErrAborted) {
					t.Fatalf("arguments %v: got %v, want an abort", bad, err)
				}
				tx.Rollback()
			}
			tx, _ = join()
			must(t, tx.Commit(ctx)) // with no statement at all

			for sql, state := range map[string]string{"INSERT INTO items VALUES (1)": "23505", "NOTIFY x": "0A000"} {
				tx, db = join()
				batch = pgx.Batch{}
				batch.Queue("DELETE FROM items WHERE id = 3")
				batch.Queue(sql)
				_ = db.SendBatch(ctx, &batch).Close()
				err = tx.Commit(ctx)
				if !errors.Is(err, participantlib.ErrAborted) || code(err) != state || count(t, pool, "items") != 3 {
					t.Fatalf("commit after %q: got %v, want an abort that wraps %s", sql, err, state)
				}
			}
		})
	}
}

func TestLockTimeoutCoversTheParsingOfAFirstStatement(t *testing.T) {
	ctx := t.Context()
	config := testcluster.Start(t, testcluster.Options{Members: 1}).ClientConfig()
	config.Timeout = time.Minute
	client, err := participantlib.Connect(ctx, config)
	must(t, err)
	defer client.Close()
	pool := newPool(t, dbtest.Database(t, dbserver.Postgres), "CREATE TABLE items (id int)")
	store, err := Open(ctx, client, "p", pool, Options{LockTimeout: 50 * time.Millisecond})
	must(t, err)
	defer store.Close()
	holder, err := pool.Begin(ctx)
	must(t, err)
	defer func() { must(t, holder.Rollback(ctx)) }()
	_, err = holder.Exec(ctx, "LOCK TABLE items IN SHARE MODE")
	must(t, err)

	tx, err := client.Begin(ctx)
	must(t, err)
	defer tx.Rollback()
	b, err := store.Join(ctx, tx)
	must(t, err)
	_, err = b.Exec(ctx, "INSERT INTO items VALUES ($1)", 1)
	if abort, ok := errors.AsType[*participantlib.AbortError](err); !ok || abort.Reason != participantlib.ReasonConflict {
		t.Errorf("got %v, want a conflict", err)
	}
}

func TestCallThatGoesOnAfterASettingHoldsTheFence(t *testing.T) {
	ctx := t.Context()
	client, err := participantlib.Connect(ctx, testcluster.Start(t, testcluster.Options{Members: 1}).ClientConfig())
	must(t, err)
	defer client.Close()
	url := dbtest.Database(t, dbserver.Postgres)
	pool := newPool(t, url, "CREATE TABLE items (id int)")
	store, err := Open(ctx, client, "p", newPool(t, url+"&pool_max_conns=1"), Options{})
	must(t, err)
	defer store.Close()
	const write = "INSERT INTO items VALUES (1)"
	for _, c := range []struct {
		script string
		locks  int
	}{
		{"SET LOCAL work_mem = '8MB'; " + write, 2},
		{"SHOW work_mem; " + write + "; LOCK items", 2},
		{"SET LOCAL work_mem = '8MB'; SHOW work_mem", 0},
		// This needs the write in the one connection's cache. Otherwise pgx has it parsed before
		// the batch runs, which fixes the isolation level, in a plain transaction too.
		{"SET TRANSACTION ISOLATION LEVEL SERIALIZABLE; " + write, 0},
	} {
		script, locks := c.script, c.locks
		for _, batched := range []bool{false, true} {
			tx, err := client.Begin(ctx)
			must(t, err)
			b, err := store.Join(ctx, tx)
			must(t, err)
			if batched {
				var batch pgx.Batch
				for statement := range strings.SplitSeq(script, ";") {
					batch.Queue(statement)
				}
				err = b.SendBatch(ctx, &batch).Close()
			} else {
				_, err = b.Exec(ctx, script)
			}
			must(t, err)
			if got := count(t, pool, strings.TrimPrefix(advisoryLocks, "FROM ")); got != locks {
				t.Errorf("%s (batched: %v): %d advisory locks, want %d", script, batched, got, locks)
			}
			must(t, tx.Commit(ctx))
		}
	}
}
