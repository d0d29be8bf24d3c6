package postgres

import (
	"cmp"
	"context"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/optcommit/optcommit/participantlib/internal/sqlstore"
)

// Branch is one transaction's work in the database. Its methods are those of
// [pgx.Tx], and satisfy the DBTX interface that sqlc generates for pgx/v5.
//
// It runs one statement at a time. Any error but [pgx.ErrNoRows] aborts the
// transaction, and is a [*participantlib.AbortError] that wraps the cause. After a
// SAVEPOINT, the error is pgx's own, and ROLLBACK TO SAVEPOINT undoes it. But a
// conflict always aborts, so that the transaction can be retried.
type Branch struct {
	work *sqlstore.Work[*session]
}

// Exec runs a statement that returns no rows.
func (b *Branch) Exec(ctx context.Context, sql string, args ...any) (tag pgconn.CommandTag, err error) {
	text := sqlstore.Postgres.Text(sql)
	err = b.work.Exec(ctx, text, func(ctx context.Context, s *session) error {
		carried, err := s.enterWith(ctx, text, args)
		if carried != nil {
			tag, _ = carried.Exec() // Close repeats the error.
			return carried.Close()
		}
		if err == nil {
			tag, err = s.conn.Exec(ctx, sql, args...)
		}
		return err
	})
	return tag, err
}

// CopyFrom inserts rows with COPY.
func (b *Branch) CopyFrom(
	ctx context.Context, table pgx.Identifier, columns []string, source pgx.CopyFromSource,
) (n int64, err error) {
	err = b.work.Exec(ctx, sqlstore.Text{}, func(ctx context.Context, s *session) (err error) {
		if err = s.enter(ctx, nil); err == nil {
			s.watch(ctx)
			n, err = s.conn.CopyFrom(ctx, table, columns, source)
		}
		return err
	})
	return n, err
}

// Query runs a query. Close the rows before the next statement and before Commit.
func (b *Branch) Query(ctx context.Context, sql string, args ...any) (pgx.Rows, error) {
	r, text := &rows{}, sqlstore.Postgres.Text(sql)
	r.statement = b.work.Query(ctx, text, func(ctx context.Context, s *session) (func() error, error) {
		carried, err := s.enterWith(ctx, text, args)
		if err != nil {
			return nil, err
		}
		if carried == nil {
			return r.closeInner, r.open(s.conn.Query(ctx, sql, args...))
		}
		if err := r.open(carried.Query()); err != nil {
			_ = carried.Close() // with the same error
			return nil, err
		}
		return func() error { return cmp.Or(r.closeInner(), carried.Close()) }, nil
	})
	return r, r.Err()
}

// QueryRow runs a query for one row. Scan must be called on the result.
func (b *Branch) QueryRow(ctx context.Context, sql string, args ...any) pgx.Row {
	r, _ := b.Query(ctx, sql, args...) // The rows keep the error.
	return row{r}
}

// SendBatch sends queued statements in one round trip. Close the results before
// the next statement and before Commit. The batch's callbacks must not use them.
func (b *Branch) SendBatch(ctx context.Context, batch *pgx.Batch) pgx.BatchResults {
	var text sqlstore.Text
	for _, queued := range batch.QueuedQueries {
		text.Script = append(text.Script, sqlstore.Postgres.Parse(queued.SQL)...)
	}
	r := &batchResults{}
	r.statement = b.work.Query(ctx, text, func(ctx context.Context, s *session) (func() error, error) {
		if err := s.enter(ctx, text.Script); err != nil {
			return nil, err
		}
		r.inner = s.conn.SendBatch(ctx, batch)
		return r.inner.Close, nil
	})
	return r
}

// Done says that the transaction has no more work in this database. Unless the branch
// is read-only, it may then prepare early. See [participantlib.Branch.Done].
func (b *Branch) Done() { b.work.Done() }
