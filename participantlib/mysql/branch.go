package mysql

import (
	"context"
	"database/sql"

	"github.com/optcommit/optcommit/participantlib/internal/sqlstore"
)

type work = sqlstore.Work[*session]

// Branch is one transaction's work in the database. Its methods are those of
// [sql.Tx], and satisfy the DBTX interface that sqlc generates for database/sql.
//
// It runs one statement at a time. Any error from the database aborts the
// transaction, and is a [*participantlib.AbortError] that wraps the cause. After a
// SAVEPOINT, the error is the driver's own, and ROLLBACK TO SAVEPOINT undoes it.
type Branch struct {
	work  *work
	front *sql.DB
}

// ExecContext runs a statement that returns no rows.
func (b *Branch) ExecContext(ctx context.Context, query string, args ...any) (sql.Result, error) {
	return execute(ctx, b.work, query, args)
}

func execute(ctx context.Context, w *work, query string, args []any) (result sql.Result, err error) {
	err = w.Exec(ctx, sqlstore.MySQL.Text(query), func(ctx context.Context, s *session) (err error) {
		result, err = s.conn.ExecContext(ctx, query, args...)
		return err
	})
	return result, err
}

// QueryContext runs a query. Close the rows before the next statement and before
// Commit.
func (b *Branch) QueryContext(ctx context.Context, query string, args ...any) (*sql.Rows, error) {
	return b.front.QueryContext(context.WithValue(ctx, workKey{}, b.work), query, args...)
}

// QueryRowContext runs a query for one row. Scan must be called on the result.
func (b *Branch) QueryRowContext(ctx context.Context, query string, args ...any) *sql.Row {
	return b.front.QueryRowContext(context.WithValue(ctx, workKey{}, b.work), query, args...)
}

// PrepareContext returns a statement that runs in this branch, and is closed with
// it. The query goes to the server each time that the statement is run.
func (b *Branch) PrepareContext(ctx context.Context, query string) (*sql.Stmt, error) {
	var front *sql.DB
	err := b.work.Exec(ctx, sqlstore.Text{}, func(_ context.Context, s *session) error {
		if s.front == nil {
			s.front = sql.OpenDB(frontConn{b.work})
		}
		front = s.front
		return nil
	})
	if err != nil {
		return nil, err
	}
	return front.PrepareContext(ctx, query)
}

// Done says that the transaction has no more work in this database, and later statements
// are refused. The branch does not prepare early, since it could then lose its read
// locks. See [participantlib.Branch.Done].
func (b *Branch) Done() { b.work.Done() }
