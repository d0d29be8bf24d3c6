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
// SAVEPOINT, the error is the driver's own, and ROLLBACK TO SAVEPOINT undoes it. But
// a conflict always aborts, so that the transaction can be retried.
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
	call := &frontCall{work: b.work}
	rows, err := b.front.QueryContext(call.in(ctx), query, args...)
	if err != nil && !call.arrived {
		return b.front.QueryContext(call.refused(err), "")
	}
	return rows, err
}

// QueryRowContext runs a query for one row. Scan must be called on the result.
func (b *Branch) QueryRowContext(ctx context.Context, query string, args ...any) *sql.Row {
	call := &frontCall{work: b.work}
	row := b.front.QueryRowContext(call.in(ctx), query, args...)
	if err := row.Err(); err != nil && !call.arrived {
		return b.front.QueryRowContext(call.refused(err), "")
	}
	return row
}

// PrepareContext returns a statement that runs in this branch, and is closed with
// it. The query goes to the server each time that the statement is run.
func (b *Branch) PrepareContext(ctx context.Context, query string) (stmt *sql.Stmt, err error) {
	err = b.work.Exec(ctx, sqlstore.Text{}, func(ctx context.Context, s *session) error {
		if s.front == nil {
			s.front = sql.OpenDB(frontConn{b.work})
		}
		// A statement of a sql.DB would not reach the guard once its context has ended. The
		// sql.Conn holds nothing, and is never closed, since that would wait for open rows.
		conn, err := s.front.Conn(ctx)
		if err == nil {
			stmt, err = conn.PrepareContext(ctx, query) //nolint:sqlclosecheck // It ends with the branch.
		}
		return err
	})
	return stmt, err
}

// Done says that the transaction has no more work in this database, and later statements
// are refused. The branch does not prepare early, since it could then lose its read
// locks. See [participantlib.Branch.Done].
func (b *Branch) Done() { b.work.Done() }
