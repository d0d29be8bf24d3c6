package sqlstore

import (
	"context"
	"database/sql/driver"
	"io"

	"github.com/optcommit/optcommit/participantlib/internal/sqldriver"
)

// DriverBranch implements [sqldriver.Branch]. A statement that fails returns the real
// driver's error even if it aborts the transaction: libraries assert its type.
type DriverBranch[S Session] struct {
	*Work[S]
	Dialect Dialect
	ExecOn  func(s S, ctx context.Context, text Text, args []any) (driver.Result, error)
	QueryOn func(s S, ctx context.Context, text Text, args []any) (sqldriver.Cursor, error)
}

func (b DriverBranch[S]) text(query string) Text {
	return Text{SQL: query, Script: b.Dialect.Parse(query), routed: true}
}

// Exec implements [sqldriver.Branch].
func (b DriverBranch[S]) Exec(ctx context.Context, query string, args []any) (result driver.Result, err error) {
	text := b.text(query)
	s := b.Work.Query(ctx, text, func(ctx context.Context, session S) (_ func() error, err error) {
		result, err = b.ExecOn(session, ctx, text, args)
		return nil, err
	})
	return result, s.bare(s.End(nil))
}

// Query implements [sqldriver.Branch].
func (b DriverBranch[S]) Query(ctx context.Context, query string, args []any) (sqldriver.Cursor, error) {
	text := b.text(query)
	return b.cursor(ctx, text, true, func(ctx context.Context, session S) (sqldriver.Cursor, error) {
		return b.QueryOn(session, ctx, text, args)
	})
}

// Cursor is [Work.Query] for results that are a cursor.
func (w *Work[S]) Cursor(
	ctx context.Context, text Text, send func(context.Context, S) (sqldriver.Cursor, error),
) (sqldriver.Cursor, error) {
	return w.cursor(ctx, text, false, send)
}

func (w *Work[S]) cursor(
	ctx context.Context, text Text, bare bool, send func(context.Context, S) (sqldriver.Cursor, error),
) (sqldriver.Cursor, error) {
	c := &cursor[S]{contextErr: ctx.Err, bare: bare}
	c.statement = w.Query(ctx, text, func(ctx context.Context, session S) (_ func() error, err error) {
		if c.inner, err = send(ctx, session); err != nil {
			return nil, err
		}
		return c.inner.Close, nil
	})
	if err := c.statement.Err(); err != nil {
		return nil, c.report(err)
	}
	return c, nil
}

// cursor lets inner touch the connection only through the statement.
type cursor[S Session] struct {
	statement  *Statement[S]
	inner      sqldriver.Cursor
	contextErr func() error
	bare       bool // errors are the real driver's
}

func (c *cursor[S]) Columns() []sqldriver.Column { return c.inner.Columns() }
func (c *cursor[S]) NextSet() error              { return c.step(c.inner.NextSet) }

func (c *cursor[S]) Next() (row []driver.Value, err error) {
	err = c.step(func() (err error) { row, err = c.inner.Next(); return err })
	return row, err
}

// Close looks at the context itself: the application's rows may have seen it end before inner has.
func (c *cursor[S]) Close() error { return c.report(c.statement.End(c.contextErr())) }

func (c *cursor[S]) step(read func() error) error {
	more := false
	err := c.statement.Step(func() error {
		err := read()
		if more = err == nil; sqldriver.AtEnd(err) {
			return nil
		}
		return err
	})
	if err == nil && !more {
		return io.EOF
	}
	return c.report(err)
}

func (c *cursor[S]) report(err error) error {
	if c.bare {
		return c.statement.bare(err)
	}
	return err
}
