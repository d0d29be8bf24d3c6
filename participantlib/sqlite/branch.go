package sqlite

import (
	"context"
	"database/sql"

	"github.com/optcommit/optcommit/internal/stores/sqlitestore"
)

// Branch is one transaction's work in the file. Its methods are those of [sql.Tx], and
// satisfy the DBTX interface that sqlc generates. It is safe for concurrent use.
//
// It runs any query and any change of rows, but cannot change the schema: see [ErrRefused].
// A call that fails has changed nothing, even with several statements or OR FAIL, and the
// transaction can go on. The exceptions abort the transaction: OR ROLLBACK, RAISE(ROLLBACK),
// several statements of which one is about a savepoint or a PRAGMA, a write whose context ends
// while it runs, and going past [MaxBranchSize]. Once the transaction has aborted, calls
// return its [*participantlib.AbortError].
type Branch struct {
	work  *work
	front *sql.DB
}

// ExecContext runs a statement that returns no rows, or several with semicolons.
func (b *Branch) ExecContext(ctx context.Context, query string, args ...any) (sql.Result, error) {
	return resultOf(b.work.runDirect(ctx, sqlitestore.Statement{Query: query, Args: args}))
}

// QueryContext runs a query. Other statements may run while its rows are open.
func (b *Branch) QueryContext(ctx context.Context, query string, args ...any) (*sql.Rows, error) {
	return b.front.QueryContext(context.WithValue(ctx, workKey{}, b.work), query, args...)
}

// QueryRowContext runs a query for one row.
func (b *Branch) QueryRowContext(ctx context.Context, query string, args ...any) *sql.Row {
	return b.front.QueryRowContext(context.WithValue(ctx, workKey{}, b.work), query, args...)
}

// PrepareContext returns a statement that runs in this branch, and is closed with it. The
// query is checked when it is first run. It is no faster: the store keeps compiled statements anyway.
func (b *Branch) PrepareContext(ctx context.Context, query string) (*sql.Stmt, error) {
	w := b.work
	w.mu.Lock()
	defer w.mu.Unlock()
	// Under the mutex, so that a rollback that begins from here on finds the DB, and closes it.
	if err := w.guard.Enter(); err != nil {
		return nil, err
	}
	defer w.guard.Leave()
	if w.statements == nil {
		w.statements = sql.OpenDB(front{w})
	}
	return w.statements.PrepareContext(ctx, query)
}

// Done says that the transaction has no more work in this file. If the branch has written, it
// may then prepare early. See [participantlib.Branch.Done].
func (b *Branch) Done() { b.work.guard.Done() }
