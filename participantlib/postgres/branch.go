package postgres

import (
	"cmp"
	"context"
	"sync/atomic"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/optcommit/optcommit/participantlib/internal/sqlstore"
)

// Branch is one transaction's work in the database. It is a [pgx.Tx], and so
// satisfies the DBTX interface that sqlc generates for pgx/v5.
//
// It runs one statement at a time. Any error but [pgx.ErrNoRows] aborts the
// transaction, and is a [*participantlib.AbortError] that wraps the cause. After a
// SAVEPOINT, the error is pgx's own, and ROLLBACK TO SAVEPOINT undoes it. But a
// conflict always aborts, so that the transaction can be retried.
type Branch struct {
	work      *sqlstore.Work[*session]
	parent    *Branch     // set if this came from Begin
	savepoint string      // the same
	ended     atomic.Bool // by Commit or Rollback
}

// start begins a statement, unless this value has ended.
func (b *Branch) start(
	ctx context.Context, text sqlstore.Text, send func(context.Context, *session) (func() error, error),
) *statement {
	if b.hasEnded() {
		return sqlstore.Refused[*session](pgx.ErrTxClosed)
	}
	return b.work.Query(ctx, text, send)
}

// run is start for a statement that leaves no results open.
func (b *Branch) run(ctx context.Context, text sqlstore.Text, send func(context.Context, *session) error) error {
	if b.hasEnded() {
		return pgx.ErrTxClosed
	}
	return b.work.Exec(ctx, text, send)
}

// Exec runs a statement that returns no rows.
func (b *Branch) Exec(ctx context.Context, sql string, args ...any) (tag pgconn.CommandTag, err error) {
	text := sqlstore.Postgres.Text(sql)
	err = b.run(ctx, text, func(ctx context.Context, s *session) error {
		tag, err = s.exec(ctx, text, args)
		return err
	})
	return tag, err
}

func (s *session) exec(ctx context.Context, text sqlstore.Text, args []any) (pgconn.CommandTag, error) {
	carried, err := s.enterWith(ctx, text, args)
	if err != nil {
		return pgconn.CommandTag{}, err
	}
	if carried == nil {
		return s.conn.Conn().Exec(ctx, text.SQL, args...)
	}
	tag, _ := carried.Exec() // Close repeats the error.
	return tag, carried.Close()
}

// CopyFrom inserts rows with COPY.
func (b *Branch) CopyFrom(
	ctx context.Context, table pgx.Identifier, columns []string, source pgx.CopyFromSource,
) (n int64, err error) {
	err = b.run(ctx, sqlstore.Text{}, func(ctx context.Context, s *session) (err error) {
		if err = s.enter(ctx, nil); err == nil {
			s.watch(ctx)
			n, err = s.conn.Conn().CopyFrom(ctx, table, columns, source)
		}
		return err
	})
	return n, err
}

// Query runs a query. Close the rows before the next statement and before Commit.
func (b *Branch) Query(ctx context.Context, sql string, args ...any) (pgx.Rows, error) {
	r, text := &rows{}, sqlstore.Postgres.Text(sql)
	r.statement = b.start(ctx, text, func(ctx context.Context, s *session) (func() error, error) {
		carried, err := s.enterWith(ctx, text, args)
		if err != nil {
			return nil, err
		}
		if carried == nil {
			return r.closeInner, r.open(s.conn.Conn().Query(ctx, sql, args...))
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
	r.statement = b.start(ctx, text, func(ctx context.Context, s *session) (func() error, error) {
		if err := s.enter(ctx, text.Script); err != nil {
			return nil, err
		}
		r.inner = s.conn.Conn().SendBatch(ctx, batch)
		return r.inner.Close, nil
	})
	return r
}

// Done says that the transaction has no more work in this database. Unless the branch
// is read-only, it may then prepare early. See [participantlib.Branch.Done].
func (b *Branch) Done() { b.work.Done() }
