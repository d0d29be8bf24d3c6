package sqldriver

import (
	"context"
	"database/sql/driver"
)

// Runner is a connection that runs statements from their text.
type Runner interface {
	driver.ExecerContext
	driver.QueryerContext
}

// Stmt returns a prepared statement that keeps only its text, and gives that to conn at each run.
func Stmt(conn Runner, query string) driver.Stmt { return stmt{conn, query} }

type stmt struct {
	conn  Runner
	query string
}

func (s stmt) Close() error                               { return nil }
func (s stmt) NumInput() int                              { return -1 }
func (s stmt) Exec([]driver.Value) (driver.Result, error) { return nil, errNoContext }
func (s stmt) Query([]driver.Value) (driver.Rows, error)  { return nil, errNoContext }

func (s stmt) ExecContext(ctx context.Context, args []driver.NamedValue) (driver.Result, error) {
	return s.conn.ExecContext(ctx, s.query, args)
}

func (s stmt) QueryContext(ctx context.Context, args []driver.NamedValue) (driver.Rows, error) {
	return s.conn.QueryContext(ctx, s.query, args)
}
