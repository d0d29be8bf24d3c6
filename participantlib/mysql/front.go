package mysql

import (
	"context"
	"database/sql/driver"
	"errors"

	"github.com/optcommit/optcommit/participantlib/internal/sqldriver"
	"github.com/optcommit/optcommit/participantlib/internal/sqlstore"
)

// frontConn is a database/sql driver that forwards to a branch's session.
//
// An error can come in the middle of a result, and must doom the branch even if
// the application never looks at it. sql.Rows, sql.Row and sql.Stmt cannot be
// wrapped, so the guard goes underneath them.
type frontConn struct {
	work *work // nil if each call's context carries a frontCall
}

// frontCall is one query through the front that a store's branches share.
type frontCall struct {
	work    *work
	arrived bool  // at frontConn
	refusal error // if set, the statement fails with it, and nothing is sent
}

type callKey struct{}

func (c *frontCall) in(ctx context.Context) context.Context {
	return context.WithValue(ctx, callKey{}, c)
}

// refused returns the context for a second query, which takes err to the guard.
// database/sql fails some queries by itself, such as one whose context has ended.
func (c *frontCall) refused(err error) context.Context {
	c.refusal = err
	return c.in(context.Background())
}

var errFront = errors.New("a branch cannot begin a transaction, or run a statement without a context")

func (c frontConn) Connect(context.Context) (driver.Conn, error) { return c, nil }
func (c frontConn) Open(string) (driver.Conn, error)             { return c, nil }
func (c frontConn) Driver() driver.Driver                        { return c }
func (c frontConn) Close() error                                 { return nil }
func (c frontConn) Begin() (driver.Tx, error)                    { return nil, errFront }
func (c frontConn) Prepare(query string) (driver.Stmt, error)    { return frontStmt{c, query}, nil }

// CheckNamedValue leaves arguments as they are, for the real driver to convert.
func (c frontConn) CheckNamedValue(*driver.NamedValue) error { return nil }

func (c frontConn) QueryContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Rows, error) {
	call := &frontCall{work: c.work}
	if c.work == nil {
		call, _ = ctx.Value(callKey{}).(*frontCall)
	}
	call.arrived = true
	text := sqlstore.MySQL.Text(query)
	cursor, err := call.work.Cursor(ctx, text, func(ctx context.Context, s *session) (sqldriver.Cursor, error) {
		if call.refusal != nil {
			return nil, call.refusal
		}
		return s.query(ctx, text, sqldriver.Args(args))
	})
	if err != nil {
		return nil, err
	}
	return sqldriver.Rows(cursor), nil
}

type frontStmt struct {
	frontConn
	query string
}

func (s frontStmt) NumInput() int                              { return -1 }
func (s frontStmt) Exec([]driver.Value) (driver.Result, error) { return nil, errFront }
func (s frontStmt) Query([]driver.Value) (driver.Rows, error)  { return nil, errFront }

func (s frontStmt) ExecContext(ctx context.Context, args []driver.NamedValue) (driver.Result, error) {
	return execute(ctx, s.work, s.query, sqldriver.Args(args))
}

func (s frontStmt) QueryContext(ctx context.Context, args []driver.NamedValue) (driver.Rows, error) {
	return s.frontConn.QueryContext(ctx, s.query, args)
}
