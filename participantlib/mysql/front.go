package mysql

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"io"
	"reflect"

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
	r := &frontRows{contextErr: ctx.Err}
	text := sqlstore.MySQL.Text(query)
	r.statement = call.work.Query(ctx, text, func(ctx context.Context, s *session) (_ func() error, err error) {
		if call.refusal != nil {
			return nil, call.refusal
		}
		r.inner, err = s.conn.QueryContext(ctx, query, plain(args)...) //nolint:rowserrcheck // closeInner does.
		if err != nil {
			return nil, err
		}
		r.describe()
		return r.closeInner, nil
	})
	return r, r.statement.Err()
}

func plain(named []driver.NamedValue) []any {
	args := make([]any, len(named))
	for i, arg := range named {
		args[i] = sql.Named(arg.Name, arg.Value)
	}
	return args
}

type frontStmt struct {
	frontConn
	query string
}

func (s frontStmt) NumInput() int                              { return -1 }
func (s frontStmt) Exec([]driver.Value) (driver.Result, error) { return nil, errFront }
func (s frontStmt) Query([]driver.Value) (driver.Rows, error)  { return nil, errFront }

func (s frontStmt) ExecContext(ctx context.Context, args []driver.NamedValue) (driver.Result, error) {
	return execute(ctx, s.work, s.query, plain(args))
}

func (s frontStmt) QueryContext(ctx context.Context, args []driver.NamedValue) (driver.Rows, error) {
	return s.frontConn.QueryContext(ctx, s.query, args)
}

type frontRows struct {
	statement  *sqlstore.Statement[*session]
	contextErr func() error
	inner      *sql.Rows
	columns    []*sql.ColumnType
	atNextSet  bool // inner has moved on to a result set that the caller has not
}

// describe can fail only on closed rows, whose error closeInner reports.
func (r *frontRows) describe() { r.columns, _ = r.inner.ColumnTypes() }

func (r *frontRows) closeInner() error {
	if err := r.inner.Close(); err != nil {
		return err
	}
	return r.inner.Err()
}

// Close looks at the context itself: the outer rows may have seen it end before inner has.
func (r *frontRows) Close() error { return r.statement.End(r.contextErr()) }

// step runs read, and turns its "nothing more" into io.EOF.
func (r *frontRows) step(read func() (more bool, err error)) error {
	more := false
	err := r.statement.Step(func() (err error) { more, err = read(); return err })
	if err == nil && !more {
		return io.EOF
	}
	return err
}

func (r *frontRows) Next(dest []driver.Value) error {
	return r.step(func() (bool, error) {
		if r.atNextSet {
			return false, nil
		}
		if !r.inner.Next() {
			r.atNextSet = r.inner.NextResultSet()
			return false, r.inner.Err()
		}
		values, pointers := make([]any, len(dest)), make([]any, len(dest))
		for i := range values {
			pointers[i] = &values[i]
		}
		err := r.inner.Scan(pointers...)
		for i, value := range values {
			dest[i] = value
		}
		return true, err
	})
}

func (r *frontRows) HasNextResultSet() bool { return r.atNextSet }

func (r *frontRows) NextResultSet() error {
	return r.step(func() (bool, error) {
		more := r.atNextSet || r.inner.NextResultSet()
		r.atNextSet = false
		r.describe()
		return more, r.inner.Err()
	})
}

func (r *frontRows) Columns() []string {
	names := make([]string, len(r.columns))
	for i, c := range r.columns {
		names[i] = c.Name()
	}
	return names
}

func (r *frontRows) ColumnTypeDatabaseTypeName(i int) string { return r.columns[i].DatabaseTypeName() }
func (r *frontRows) ColumnTypeScanType(i int) reflect.Type   { return r.columns[i].ScanType() }
func (r *frontRows) ColumnTypeNullable(i int) (bool, bool)   { return r.columns[i].Nullable() }

func (r *frontRows) ColumnTypePrecisionScale(i int) (int64, int64, bool) {
	return r.columns[i].DecimalSize()
}
